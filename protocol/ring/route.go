package ring

import (
	"peerd/protocol"
	"peerd/protocol/wire"
)

// maxDetours bounds what [Ring.Detour] allows in a step.
const maxDetours = 4

// routes holds the searches that this peer started.
type routes struct {
	lastSearch uint64
	searches   map[uint64]func(Owner, bool)
	detours    int // in this step
}

// Owner is the member that owns a key.
type Owner struct {
	Member
	// End is its successor's position.
	End string
	// Hops is the length of the way to it.
	Hops int
}

// Until returns where the owner's keys end, going up from one of them.
func (o Owner) Until(key string) string {
	if o.End > key {
		return o.End
	}
	return End
}

// closer reports whether a lies closer than b before key, or at it.
func closer(a, b Member, key string) bool {
	if wrapsA, wrapsB := a.Position > key, b.Position > key; wrapsA != wrapsB {
		return wrapsB
	}
	return b.before(a)
}

// NextHop returns the known member that lies closest before a key. It returns
// false if this peer owns the key, or suspects all that lie closer than itself.
func (r *Ring) NextHop(key string) (Member, bool) {
	var best Member
	if r.state == inside {
		if r.Owns(key) {
			return Member{}, false
		}
		best = r.self
	}
	for m := range r.known {
		allowed := !r.cfg.FingersOnly || m.ID == r.links[ahead].id || indexOf(r.fingers, m.ID) >= 0
		better := allowed && (best.wire == nil || closer(m, best, key))
		if better && !r.suspects[m.ID] {
			best = m
		}
	}
	return best, best.wire != nil && best.ID != r.env.Self
}

// Nearby returns a key's owner without asking, if that seems to be this peer or
// one on either side of it.
func (r *Ring) Nearby(key string) (Owner, bool) {
	if r.state != inside {
		return Owner{}, false
	}
	if r.Owns(key) {
		return Owner{Member: r.self, End: r.end()}, true
	}
	next := r.self
	for _, m := range r.sides[behind] {
		if closer(m, next, key) {
			return Owner{Member: m, End: next.Position}, true
		}
		next = m
	}
	for i := 1; i < len(r.sides[ahead]); i++ {
		if m, next := r.sides[ahead][i-1], r.sides[ahead][i]; closer(m, next, key) {
			return Owner{Member: m, End: next.Position}, true
		}
	}
	return Owner{}, false
}

// end returns where this peer's range ends.
func (r *Ring) end() string {
	if len(r.sides[ahead]) == 0 {
		return r.self.Position
	}
	return r.sides[ahead][0].Position
}

// Locate finds a key's owner. It calls done once, within a step, and never
// before it returns. A search can fail while the ring is repaired; try again then.
func (r *Ring) Locate(key string, done func(owner Owner, found bool)) {
	r.forward(r.newSearch(key, done))
}

// locateFrom starts the search at another peer.
func (r *Ring) locateFrom(first protocol.PeerID, key string, done func(Owner, bool)) {
	find := r.newSearch(key, done)
	find.Hops = 1
	r.call(first, r.once, &wire.Ring{Body: &wire.Ring_Find{Find: find}}, func(*wire.Ring) {})
}

func (r *Ring) newSearch(key string, done func(Owner, bool)) *wire.Find {
	r.lastSearch++
	search := r.lastSearch
	r.searches[search] = done
	r.env.Clock.After(r.cfg.Step, func() { r.endSearch(search, Owner{}, false) })
	return &wire.Find{Origin: r.self.wire, Search: search, Key: []byte(key)}
}

func (r *Ring) endSearch(search uint64, owner Owner, found bool) {
	if done := r.searches[search]; done != nil {
		delete(r.searches, search)
		done(owner, found)
	}
}

// forward moves a search on by one hop. The hop's answer brings its present
// position, so a stale finger misleads only once.
func (r *Ring) forward(find *wire.Find) {
	key := string(find.GetKey())
	if r.Owns(key) {
		located := &wire.Located{Search: find.GetSearch(), End: []byte(r.end()), Hops: find.GetHops()}
		r.send(r.member(find.GetOrigin()).ID, &wire.Ring{Body: &wire.Ring_Located{Located: located}})
		return
	}
	next, found := r.NextHop(key)
	if !found || find.GetHops() >= wire.MaxHops {
		return
	}
	onward := &wire.Find{Origin: find.GetOrigin(), Search: find.GetSearch(), Key: find.GetKey(), Hops: find.GetHops() + 1}
	r.call(next.ID, r.once, &wire.Ring{Body: &wire.Ring_Find{Find: onward}}, func(answer *wire.Ring) {
		if answer == nil {
			r.Suspect(next.ID)
			if !r.Detour(next.ID) {
				return
			}
		}
		if answer.GetSender() == nil {
			r.forward(onward)
		}
	})
}

// Detour reports whether a message may be sent another way, because a hop stayed
// silent. One that is only slow passes it on too, so where all are slow each hop
// would double the messages. Beyond a few, their origins must try again.
func (r *Ring) Detour(silent protocol.PeerID) bool {
	if r.Failed(silent) {
		return true
	}
	r.detours++
	return r.detours <= maxDetours
}

func (r *Ring) handleLocated(m *wire.Ring) {
	if located := m.GetLocated(); m.GetSender() != nil && r.searches[located.GetSearch()] != nil {
		r.endSearch(located.GetSearch(), Owner{r.member(m.GetSender()), string(located.GetEnd()), int(located.GetHops())}, true)
	}
}
