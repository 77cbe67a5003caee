package catalog

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// maxRoster bounds a roster: both sides of the view, and those that have gone.
	maxRoster = wire.MaxAbsent
	// An absent neighbour is forgotten after forgetSteps in which this peer lacked
	// nothing. That outlasts the noticing of others that went at the same time.
	forgetSteps = 8
	// So many forgotten neighbours can carry on without this peer while it is
	// stopped. It must then not restart as the whole ring.
	minRingSize = 2
)

// roster lists the peers that may have entries of this peer's range: its
// neighbours on the ring, and the former ones whose entries it may not have yet. A
// roll call can trust a claim only because it knows from here who is missing.
type roster struct {
	neighbours []*neighbour
	forgotten  []protocol.PeerID // the last minRingSize that were dropped from it
	hasMet     bool              // it has had a neighbour, in this process or an earlier one
	// resumedAlone is set from a restart as the whole ring until the first neighbour.
	resumedAlone bool

	departed   time.Time // when the latest went
	wholeSteps int       // steps since then in which this peer lacked nothing
}

type neighbour struct {
	id      protocol.PeerID
	born    uint64 // 0 if this process has not seen it on the ring
	present bool   // it is in the ring's view
	// elsewhere is set if it is not, but has answered since: newcomers have pushed
	// it out of the view, or it has stepped aside.
	elsewhere bool
	former    bool // it was a neighbour before this peer's gap opened
	stopped   bool // it is known not to serve, as opposed to out of reach
	retired   bool // it has left for good
	// excused is set if it was forgotten before a restart, or is known only from
	// hearsay while this peer was aside, which may name peers that are long gone.
	// Its word counts in a roll call, and its absence does not.
	excused bool
}

// awaited reports whether its absence would count in a roll call.
func (n *neighbour) awaited() bool { return !n.retired && !n.excused }

// absent reports whether it is not on the ring, and may come back.
func (n *neighbour) absent() bool { return !n.present && !n.elsewhere && n.awaited() }

// silent reports whether it has gone from this process's view without a word.
func (n *neighbour) silent() bool { return n.absent() && n.born != 0 && !n.stopped }

func (c *Catalog) neighbourOf(id protocol.PeerID) *neighbour {
	if i := slices.IndexFunc(c.neighbours, func(n *neighbour) bool { return n.id == id }); i >= 0 {
		return c.neighbours[i]
	}
	return nil
}

// addFormerNeighbour adds a peer that was a neighbour at some earlier time.
func (c *Catalog) addFormerNeighbour(id protocol.PeerID) {
	isNew := id != c.env.Self && c.neighbourOf(id) == nil
	if isNew && len(c.neighbours) < maxRoster {
		c.neighbours = append(c.neighbours, &neighbour{id: id, former: true})
	}
}

// updateRoster follows every change of the view. A peer that stops keeps the
// roster that goes with its claims.
func (c *Catalog) updateRoster() {
	if c.stopping {
		return
	}
	view := slices.Concat(c.ring.Successors(), c.ring.Predecessors())
	for _, n := range c.neighbours {
		inView := slices.ContainsFunc(view, func(m ring.Member) bool { return m.ID == n.id })
		if n.present && !inView {
			n.present = false
			c.departed, c.wholeSteps = c.now(), 0
		}
	}
	for _, m := range view {
		n := c.neighbourOf(m.ID)
		if n == nil {
			n = c.addNeighbour(m.ID)
			n.excused = true
		}
		if n.born != m.Born() {
			n.born, n.stopped, n.retired = m.Born(), false, false
			c.neighbourArrived()
		}
		n.present, n.elsewhere = true, false
		n.excused = n.excused && c.aside
	}
}

// addNeighbour makes room by dropping the oldest that is absent. A full roster
// has more than enough others to keep a roll call from passing.
func (c *Catalog) addNeighbour(id protocol.PeerID) *neighbour {
	if len(c.neighbours) == maxRoster {
		i := slices.IndexFunc(c.neighbours, func(n *neighbour) bool { return !n.present })
		c.neighbours = slices.Delete(c.neighbours, i, i+1)
	}
	c.forgotten = slices.DeleteFunc(c.forgotten, func(other protocol.PeerID) bool { return other == id })
	n := &neighbour{id: id}
	c.neighbours = append(c.neighbours, n)
	c.hasMet = true
	return n
}

func (c *Catalog) neighbourArrived() {
	c.arrived = c.now()
	c.callRollAfter(settleSteps * c.step)
	if c.resumedAlone {
		// Its table may be an old backup. If so, newer entries are about to arrive.
		c.resumedAlone = false
		c.pauseServing(2 * c.beat)
	}
}

// absent returns the neighbours that are not on the ring, and may come back.
func (c *Catalog) absent() (ids []protocol.PeerID) {
	for _, n := range c.neighbours {
		if n.absent() {
			ids = append(ids, n.id)
		}
	}
	return ids
}

// inMinority reports whether this peer may be on the smaller side of a partition:
// more neighbours have fallen silent than remain, and enough of them to keep every
// copy of an entry. It then vouches for nothing, since puts go on over there.
func (c *Catalog) inMinority() bool {
	here, silent := 1, 0
	for _, n := range c.neighbours {
		switch {
		case n.present:
			here++
		case n.silent():
			silent++
		}
	}
	// In a full view, peers come and go with every newcomer.
	return silent > here && silent >= DefaultHolders && here <= wire.MaxSide
}

// forgetAbsent is a step's upkeep of the roster.
func (c *Catalog) forgetAbsent() {
	if c.inMinority() && c.now().Sub(c.departed) > c.cfg.Patience {
		c.writeOffAbsent()
	}
	mayLackEntries := len(c.gap) > 0 || c.inMinority()
	if c.stopping || mayLackEntries {
		c.wholeSteps = 0
		return
	}
	for _, n := range c.neighbours {
		n.former = true
	}
	c.wholeSteps++
	// A claim lasts while its span is not whole, and the absent may have the later puts
	// there. Without their names it would let a roll call pass that lacks those.
	if c.wholeSteps < forgetSteps || len(c.claims) > 0 {
		return
	}
	c.forgotten = append(c.forgotten, c.absent()...)
	c.forgotten = c.forgotten[max(0, len(c.forgotten)-minRingSize):]
	c.writeOffAbsent()
}

func (c *Catalog) writeOffAbsent() {
	c.neighbours = slices.DeleteFunc(c.neighbours, func(n *neighbour) bool { return !n.present })
}

// Stopped tells the catalog that a peer is known not to run, as when its machine
// refuses the connection. Its absence is then no sign of a partition.
func (c *Catalog) Stopped(id protocol.PeerID) {
	if n := c.neighbourOf(id); n != nil {
		n.stopped = true
	}
}

// Retire is [Catalog.Leave] for a peer that will not come back, so that no roll
// call waits for it.
func (c *Catalog) Retire(done func()) {
	m := c.wrap(&wire.Catalog{Body: &wire.Catalog_Retire{Retire: &wire.Retire{}}})
	for _, n := range c.neighbours {
		c.env.Net.Send(n.id, m)
	}
	c.Leave(done)
}

func (c *Catalog) handleRetire(from protocol.PeerID) {
	if n := c.neighbourOf(from); n != nil {
		n.stopped, n.retired = true, true
		c.reconcileSoon()
	}
}

func idsToWire(ids []protocol.PeerID) (list [][]byte) {
	for _, id := range ids {
		list = append(list, []byte(id))
	}
	return list
}
