package ring

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// side is a direction on the ring.
type side int

const (
	ahead side = iota
	behind
)

const (
	// maxGreeted bounds the peers that are greeted in one beat.
	maxGreeted = 32
	// A peer pings its successor in every step, and once its view has stood for
	// calmAfterSteps, in every calmSteps-th. A silent peer that somebody needs is
	// noticed sooner, by the call that it does not answer.
	calmAfterSteps = 8
	calmSteps      = 4
)

// views is what a peer knows of those around it. Only a peer's own word makes it
// the nearest on a side; the rest of that side is copied from it. So a dead peer
// drops out of all lists once its two neighbours have noticed.
type views struct {
	sides [2][]Member // nearest first; replaced, never changed in place
	links [2]link     // to the first of each side
	owned Spans       // always from this peer's position to the first of sides[ahead]

	// stamp rises with every change of the view, also from one process to the next.
	// A neighbour that has seen it needs no lists, and ignores views with a lower one.
	stamp    uint64
	told     *wire.View        // the lists under stamp, or nil until needed
	pushing  bool              // a timer will tell the links
	greeted  []protocol.PeerID // in this beat
	watchers []func()

	changedStep int       // of the last change
	pinged      time.Time // when the successor last was
}

// link is the exchange of views with the nearest peer on one side.
type link struct {
	id    protocol.PeerID
	view  *wire.View // its latest in full, or nil
	seen  uint64     // the stamp of ours that it has
	heard time.Time
}

// nearer reports whether a comes before b on one side of this peer.
func (r *Ring) nearer(s side, a, b Member) bool {
	if s == ahead {
		return between(r.self, a, b)
	}
	return between(b, a, r.self)
}

// changed follows every change of the view. An urgent one is passed on at once,
// and any other with the next step.
func (r *Ring) changed(urgent bool) {
	r.stamp++
	r.changedStep = r.steps
	r.told, r.owned = nil, r.Reach(1)
	for s, list := range r.sides {
		old := r.links[s].id
		switch {
		case len(list) == 0:
			r.links[s] = link{}
		case list[0].ID != old:
			r.links[s] = link{id: list[0].ID, heard: r.now()}
			urgent = true
			if indexOf(list, old) > 0 {
				r.sendView(old, false) // it has a new neighbour as well
			}
		}
	}
	if urgent && !r.pushing {
		r.pushing = true
		r.env.Clock.After(r.beat/64, r.push)
	}
	for _, f := range r.watchers {
		f()
	}
}

func (r *Ring) push() {
	r.pushing = false
	for s, l := range r.links {
		outdated := l.id != "" && l.seen != r.stamp
		toldAlready := side(s) == behind && l.id == r.links[ahead].id // on a ring of two
		if outdated && !toldAlready {
			r.sendView(l.id, l.view == nil)
		}
	}
}

// sendView leaves out the lists if the receiver has them.
func (r *Ring) sendView(to protocol.PeerID, ask bool) {
	if r.state != inside {
		return
	}
	v, brief := &wire.View{Stamp: r.stamp, Ask: ask}, false
	for _, l := range r.links {
		if l.id == to {
			v.Seen, brief = l.view.GetStamp(), l.seen == r.stamp
			if l.view == nil {
				break
			}
		}
	}
	m := &wire.Ring{Body: &wire.Ring_View{View: v}}
	if !brief {
		if r.told == nil {
			r.told = &wire.View{Successors: toWire(r.sides[ahead]), Predecessors: toWire(r.sides[behind])}
		}
		m.Sender, v.Successors, v.Predecessors = r.self.wire, r.told.GetSuccessors(), r.told.GetPredecessors()
	}
	r.env.Net.Send(to, r.wrap(m))
}

// stabilise is a step's ping. The predecessor's own ping shows that it lives.
func (r *Ring) stabilise() {
	due := r.steps < r.changedStep+calmAfterSteps || r.steps%calmSteps == 0
	for s, l := range r.links {
		silent := l.heard.Before(r.pinged)
		if side(s) == behind {
			silent = r.now().Sub(l.heard) > (calmSteps+1)*r.cfg.Step+r.beat
		}
		if l.id == "" {
			continue
		}
		ping := side(s) == ahead && due || silent || l.view == nil
		if ping {
			r.sendView(l.id, true)
		}
		if ping && side(s) == ahead {
			r.pinged = r.now()
		}
		if silent {
			for _, m := range r.sides[s] { // they may have gone together
				r.Suspect(m.ID)
			}
		}
	}
}

func (r *Ring) handleView(from protocol.PeerID, m *wire.Ring) {
	v := m.GetView()
	if seen := v.GetSeen(); seen > r.stamp && seen < maxVersion {
		// The sender has a view from an earlier process with a faster clock, and
		// would pass over all of this one's as older.
		r.stamp = seen
		r.changed(true)
	}
	if m.GetSender() != nil {
		for _, w := range v.GetSuccessors() {
			r.correctSelf(w)
		}
		for _, w := range v.GetPredecessors() {
			r.correctSelf(w)
		}
		r.takeView(r.member(m.GetSender()), v)
	}
	for s := range r.links {
		if l := &r.links[s]; l.id == from {
			l.seen = v.GetSeen()
			if m.GetSender() == nil && l.view != nil {
				r.greetNearer(l.view) // the last greeting may have been lost
			}
		}
	}
	if v.GetAsk() {
		r.sendView(from, false)
	}
}

// takeView makes the sender the nearest on each side where it is, and copies
// the rest of that side from it.
func (r *Ring) takeView(sender Member, v *wire.View) {
	var taken [2]bool
	var differs, urgent bool
	for s, beyond := range [2][]*wire.Member{v.GetSuccessors(), v.GetPredecessors()} {
		old := r.sides[s]
		hasOther := len(old) > 0 && old[0].ID != sender.ID
		otherIsNearer := hasOther && !r.nearer(side(s), sender, old[0])
		overtaken := r.links[s].id == sender.ID && r.links[s].view.GetStamp() > v.GetStamp()
		if otherIsNearer || overtaken {
			continue
		}
		list := r.extend(side(s), append(make([]Member, 0, wire.MaxSide), sender), beyond)
		if len(list) == 1 && hasOther { // a newcomer, who knows nobody yet
			list = r.extend(side(s), list, toWire(old))
		}
		differs = differs || !slices.EqualFunc(old, list, func(a, b Member) bool { return a.wire == b.wire })
		urgent = urgent || !slices.EqualFunc(urgentPart(old), urgentPart(list), func(a, b Member) bool { return a.ID == b.ID })
		r.sides[s], taken[s] = list, true
	}
	if differs {
		r.changed(urgent)
	}
	for s := range r.links {
		if taken[s] {
			r.links[s].view = v
		}
	}
	r.greetNearer(v)
}

// urgentPart returns the part of a side whose changes are passed on at once. On a
// large ring that is the part that shares this peer's records.
func urgentPart(list []Member) []Member {
	if len(list) == wire.MaxSide {
		return list[:2]
	}
	return list
}

// extend adds those members to a side that continue it in order.
func (r *Ring) extend(s side, list []Member, beyond []*wire.Member) []Member {
	for _, w := range beyond {
		if len(list) == wire.MaxSide || string(w.GetId()) == string(r.env.Self) {
			break
		}
		m := r.member(w)
		usable := !r.Failed(m.ID) && indexOf(list, m.ID) < 0
		continues := usable && (len(list) == 0 || r.nearer(s, list[len(list)-1], m))
		if continues {
			list = append(list, m)
		}
	}
	return list
}

// greetNearer greets the members of a view that seem nearer than this peer's neighbours.
func (r *Ring) greetNearer(v *wire.View) {
	for s, facing := range [2][]*wire.Member{v.GetPredecessors(), v.GetSuccessors()} {
		if len(r.sides[s]) == 0 {
			continue
		}
		best := r.sides[s][0]
		if len(r.sides[s]) < wire.MaxSide { // a newcomer's only neighbour may be on its other side
			facing = slices.Concat(v.GetSuccessors(), v.GetPredecessors())
		} else if i := slices.IndexFunc(facing, func(w *wire.Member) bool { return r.self.is(w.GetId()) }); i >= 0 {
			facing = facing[:i]
		}
		for _, w := range facing {
			if m := r.member(w); r.nearer(side(s), m, best) && !r.Failed(m.ID) {
				best = m
			}
		}
		if best.ID != r.sides[s][0].ID {
			r.greet(best.ID)
		}
	}
}

// greet trades views with a peer, at most once a beat.
func (r *Ring) greet(id protocol.PeerID) {
	if len(r.greeted) == maxGreeted || slices.Contains(r.greeted, id) {
		return
	}
	r.greeted = append(r.greeted, id)
	if len(r.greeted) == 1 {
		r.env.Clock.After(r.beat, func() { r.greeted = nil })
	}
	r.sendView(id, true)
}

// correctSelf deals with word of this peer at a later version than its own: a
// Move that it missed, or an earlier process with a faster clock.
func (r *Ring) correctSelf(w *wire.Member) {
	isLater := r.self.Version() < w.GetVersion() && w.GetVersion() < maxVersion
	if !isLater || string(w.GetId()) != string(r.env.Self) {
		return
	}
	switch {
	case w.GetBorn() == r.self.Born() && r.cfg.Balance == Quantiles:
		r.moveTo(string(w.GetPosition()), w.GetVersion())
	case w.GetBorn() > r.self.Born() && !r.outlived:
		// Only once, or two peers with one identity would take turns for ever.
		r.outlived = true
		r.Outlive(w.GetVersion())
	default:
		r.moveTo(r.self.Position, w.GetVersion()+1)
	}
}

// warnOfEarlier tells a peer that its word is passed over for that of another of
// its processes, as after a restore with an earlier clock.
func (r *Ring) warnOfEarlier(w *wire.Member) {
	for m := range r.known {
		otherProcess := m.is(w.GetId()) && m.Born() != w.GetBorn()
		if otherProcess && m.Version() > w.GetVersion() {
			r.send(m.ID, &wire.Ring{Body: &wire.Ring_Earlier{Earlier: m.wire}})
			return
		}
	}
}

// maxVersion leaves room to count on from any version that a peer is talked into.
const maxVersion = 1<<63 - 1<<48

// Outlive makes this peer a later process than one that reached the given
// version. The wall clock, from which born starts, may have gone back since.
func (r *Ring) Outlive(version uint64) {
	if version < r.self.Born() || version >= maxVersion {
		return
	}
	born := max(version, r.self.Version()) + 1
	r.self = r.self.movedTo(r.self.Position, born)
	r.self.wire.Born = born
	// The earlier process counted its stamps from near here. Meeting one of them
	// would have a neighbour take its old view for the present one.
	r.stamp = max(r.stamp, born) + uint64(r.env.Rand.Uint32())
	r.changed(true)
}

func (r *Ring) moveTo(position string, version uint64) {
	r.self = r.self.movedTo(position, version)
	r.sortSides()
	r.changed(true)
}

// update takes a member's own word on its position.
func (r *Ring) update(w *wire.Member) {
	var m Member
	for i, finger := range r.fingers {
		if finger.is(w.GetId()) && finger.Version() < w.GetVersion() {
			m = r.member(w)
			r.fingers[i] = m
		}
	}
	moved := false
	for s, list := range r.sides {
		for i := range list {
			if list[i].is(w.GetId()) && list[i].Version() < w.GetVersion() {
				if m.wire == nil {
					m = r.member(w)
				}
				r.sides[s], moved = slices.Clone(list), true
				r.sides[s][i] = m
			}
		}
	}
	if moved {
		r.changed(r.sortSides())
	}
}

// sortSides restores the order after a move, and reports whether it was broken.
// It then forgets the links' views, so that they are copied afresh.
func (r *Ring) sortSides() (broken bool) {
	for s, list := range r.sides {
		order := func(a, b Member) int {
			if r.nearer(side(s), a, b) {
				return -1
			}
			return 1
		}
		if !slices.IsSortedFunc(list, order) {
			r.sides[s] = slices.SortedFunc(slices.Values(list), order)
			r.links[s].view = nil
			broken = true
		}
	}
	return broken
}

// remove forgets a peer. A side that runs empty starts again from the nearest
// member that is still known. All of those are pinged, since so many went at once.
func (r *Ring) remove(id protocol.PeerID) {
	for i, finger := range r.fingers {
		if finger.ID == id {
			r.fingers[i] = Member{}
			r.hurryFingers()
		}
	}
	r.near = slices.DeleteFunc(r.near, func(m Member) bool { return m.ID == id })
	found := false
	for s, list := range r.sides {
		if i := indexOf(list, id); i >= 0 {
			r.sides[s] = slices.Delete(slices.Clone(list), i, i+1)
			r.links[s].view = nil
			found = true
		}
	}
	if !found {
		return
	}
	for s := range r.sides {
		if len(r.sides[s]) > 0 {
			continue
		}
		for _, m := range r.Known() {
			if len(r.sides[s]) == 0 || r.nearer(side(s), m, r.sides[s][0]) {
				r.sides[s] = []Member{m}
			}
			r.Suspect(m.ID)
		}
	}
	r.changed(true)
}
