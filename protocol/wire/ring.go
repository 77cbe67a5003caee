package wire

import "math"

// RingProtocol is the protocol ID of the streams that carry ring and catalog messages.
const RingProtocol = "/peerd/ring/1.0.0"

// Limits on ring messages.
const (
	MaxKeyBytes     = 1536 // a key on a ring, or a position
	MaxSide         = 7    // members in each list of a View or a Move
	MaxFingers      = 48
	MaxHops         = 64
	MaxCuts         = 128     // in one Cuts
	MaxLoad         = 1 << 30 // records that a peer may claim to own
	MaxMemberAddrs  = 4
	MaxMoveDelayMs  = 60_000
	MaxNear         = 16 // members that a peer names for being close to it
	maxSurveyLength = 2*MaxSide + MaxFingers + MaxNear
)

// EndKey sorts after every key and every position: a SHA-256 sum is shorter,
// and no name holds the byte 0xff.
const EndKey = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff" +
	"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"

func (m *RingOpen) valid() bool {
	return len(m.GetTo()) <= MaxIDBytes && len(m.GetFrom()) <= MaxIDBytes
}

func (m *Ring) valid() bool {
	if m.GetSender() != nil && !m.GetSender().valid() {
		return false
	}
	switch b := m.GetBody().(type) {
	case *Ring_View:
		return all(b.View.GetSuccessors(), MaxSide, (*Member).valid) && all(b.View.GetPredecessors(), MaxSide, (*Member).valid)
	case *Ring_Finger:
		return b.Finger.GetLevel() < MaxFingers && (b.Finger.GetMember() == nil || b.Finger.GetMember().valid())
	case *Ring_Find:
		return b.Find.GetOrigin().valid() && validKey(b.Find.GetKey()) && b.Find.GetHops() <= MaxHops
	case *Ring_Located:
		return validKey(b.Located.GetEnd()) && b.Located.GetHops() <= MaxHops
	case *Ring_Survey:
		return b.Survey.GetLoad() <= MaxLoad && all(b.Survey.GetMembers(), maxSurveyLength, (*Member).valid)
	case *Ring_Seat:
		return validKey(b.Seat.GetPosition())
	case *Ring_Cuts:
		return all(b.Cuts.GetKeys(), MaxCuts, validKey) && all(b.Cuts.GetRanks(), MaxCuts, func(rank uint64) bool { return rank <= MaxLoad })
	case *Ring_Move:
		return b.Move.GetMember().valid() && b.Move.GetDelayMillis() <= MaxMoveDelayMs &&
			all(b.Move.GetSuccessors(), MaxSide, (*Member).valid) && all(b.Move.GetPredecessors(), MaxSide, (*Member).valid)
	case *Ring_Earlier:
		return b.Earlier.valid()
	case *Ring_Load:
		return b.Load.GetRecords() <= MaxLoad
	}
	return true
}

func (m *Member) valid() bool {
	return validID(m.GetId()) && validKey(m.GetPosition()) && m.GetVersion() <= math.MaxInt64 &&
		all(m.GetAddrs(), MaxMemberAddrs, func(addr []byte) bool { return len(addr) <= MaxAddrBytes })
}

func validKey(key []byte) bool { return len(key) <= MaxKeyBytes && string(key) < EndKey }

// all reports whether a list is short enough, and each of its items good.
func all[T any](list []T, limit int, good func(T) bool) bool {
	for _, item := range list {
		if !good(item) {
			return false
		}
	}
	return len(list) <= limit
}
