package wire

// ReserveProtocol is the protocol ID of the streams on which a relay asks a peer
// to reserve a slot there. They carry no message: the peer closes the stream
// when it has done so. Peers of release 1 do not speak it.
const ReserveProtocol = "/peerd/reserve/1.0.0"
