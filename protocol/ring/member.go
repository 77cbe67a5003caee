package ring

import (
	"crypto/sha256"
	"strings"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// Member is a peer at its place on the ring, as last heard of. Members are
// ordered by position, and by ID where positions are equal.
type Member struct {
	ID       protocol.PeerID
	Position string
	wire     *wire.Member // nil in the zero Member
}

// Hash returns the key that s has on a hashed ring. A peer's position there is
// the hash of its ID. All are equally long, so keys that begin with one hash
// have one owner.
func Hash[S ~string](s S) string {
	sum := sha256.Sum256([]byte(s))
	return string(sum[:])
}

// Born tells one process of a peer from the next.
func (m Member) Born() uint64 { return m.wire.GetBorn() }

// Version rises with each of its moves, and from each process to the next.
func (m Member) Version() uint64 { return m.wire.GetVersion() }

// is looks at the last byte first, since IDs begin alike.
func (m *Member) is(id []byte) bool {
	n := len(id)
	return n > 0 && len(m.ID) == n && m.ID[n-1] == id[n-1] && string(m.ID) == string(id)
}

func (m Member) before(other Member) bool {
	order := strings.Compare(m.Position, other.Position)
	return order < 0 || order == 0 && m.ID < other.ID
}

// movedTo returns the member at another position.
func (m Member) movedTo(position string, version uint64) Member {
	w := m.wire
	return Member{m.ID, position, &wire.Member{Id: w.GetId(), Position: []byte(position), Born: w.GetBorn(), Version: version, Addrs: w.GetAddrs()}}
}

// between reports whether b comes strictly before c, clockwise from a.
func between(a, b, c Member) bool {
	if b.ID == a.ID || b.ID == c.ID {
		return false
	}
	if a.before(c) {
		return a.before(b) && b.before(c)
	}
	return a.before(b) || b.before(c)
}

func indexOf(list []Member, id protocol.PeerID) int {
	for i := range list {
		if list[i].is([]byte(id)) {
			return i
		}
	}
	return -1
}

func toWire(list []Member) []*wire.Member {
	out := make([]*wire.Member, len(list))
	for i, m := range list {
		out[i] = m.wire
	}
	return out
}

// member takes in a member that a message names, unless this peer knows better.
func (r *Ring) member(w *wire.Member) Member {
	id := w.GetId()
	for _, list := range [...][]Member{r.sides[ahead], r.sides[behind], r.fingers} {
		for i := range list {
			m := &list[i]
			knowsBetter := m.wire == w || m.is(id) && m.Version() >= w.GetVersion()
			if knowsBetter {
				return *m
			}
		}
	}
	m := Member{protocol.PeerID(id), string(w.GetPosition()), w}
	if r.cfg.Learn != nil {
		r.cfg.Learn(m.ID, w.GetAddrs())
	}
	return m
}

// known yields every other member that this peer knows, some more than once,
// the successor first.
func (r *Ring) known(yield func(Member) bool) {
	for _, list := range [...][]Member{r.sides[ahead], r.fingers, r.sides[behind]} {
		for _, m := range list {
			if m.wire != nil && !yield(m) {
				return
			}
		}
	}
}

// Knows reports whether a peer is among [Ring.Known].
func (r *Ring) Knows(id protocol.PeerID) bool {
	return indexOf(r.sides[ahead], id) >= 0 || indexOf(r.sides[behind], id) >= 0 || indexOf(r.fingers, id) >= 0
}

// Known returns the other members that this peer knows, the successor first.
func (r *Ring) Known() []Member {
	list := make([]Member, 0, len(r.sides[ahead])+len(r.sides[behind])+len(r.fingers))
	for m := range r.known {
		if indexOf(list, m.ID) < 0 {
			list = append(list, m)
		}
	}
	return list
}
