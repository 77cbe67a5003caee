package wire

import "math"

func (m *Gossip) valid() bool {
	return within(m.GetStorage(), 1) && within(m.GetAccess(), math.MaxFloat32) && within(m.GetPaths(), math.MaxFloat32) &&
		m.GetDegree() <= math.MaxInt32 &&
		validFingerprints(m.GetFilter().GetAdded()) && validFingerprints(m.GetFilter().GetRemoved())
}

func validFingerprints(list []uint32) bool {
	for i := 1; i < len(list); i++ {
		if list[i-1] >= list[i] {
			return false
		}
	}
	return len(list) <= MaxFilterChanges
}

func (m *Walkers) valid() bool {
	return validID(m.GetKey()) && m.GetSet() != 0 &&
		m.GetSteps() >= 1 && m.GetSteps() <= m.GetTtl() && m.GetTtl() <= MaxTTL && m.GetStale() <= m.GetSteps()
}

func (m *Contact) valid() bool {
	for _, addr := range m.GetAddrs() {
		if len(addr) > MaxAddrBytes {
			return false
		}
	}
	return validID(m.GetId()) && len(m.GetAddrs()) <= MaxAddrs
}

func (m *Hit) valid() bool {
	for _, step := range m.GetTrail() {
		if !validID(step.GetPeer()) || len(step.GetTo()) > MaxIDBytes {
			return false
		}
	}
	return m.GetHolder().valid() && m.GetSize() <= math.MaxInt64 &&
		len(m.GetContent()) <= MaxInlineBytes && len(m.GetTrail()) <= MaxTTL
}

func (m *Offer) valid() bool {
	return validID(m.GetKey()) && m.GetHolder().valid() && m.GetSize() <= math.MaxInt64 &&
		len(m.GetContent()) <= MaxInlineBytes && validIDs(m.GetVia(), MaxTTL)
}

func (m *Open) valid() bool { return validIDs(m.GetRoute(), MaxTTL) }
func (m *Want) valid() bool { return validIDs(m.GetCids(), MaxWants) }

func (m *Block) valid() bool {
	return m.GetSize() <= MaxBlockBytes && m.GetPatienceMs() <= MaxPatienceMillis && (m.GetRefer() == nil || m.GetRefer().valid())
}

// within is false for NaN too.
func within(x, limit float32) bool { return x >= 0 && x <= limit }

func validID(id []byte) bool { return len(id) > 0 && len(id) <= MaxIDBytes }

func validIDs(ids [][]byte, limit int) bool {
	for _, id := range ids {
		if !validID(id) {
			return false
		}
	}
	return len(ids) <= limit
}
