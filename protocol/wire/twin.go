package wire

// TwinProtocol is the protocol ID of the streams that tell a peer's processes apart.
const TwinProtocol = "/peerd/twin/1.0.0"

func (m *Twin) valid() bool { return len(m.GetOther()) <= MaxAddrBytes }
