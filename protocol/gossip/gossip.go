// Package gossip keeps a peer and its overlay neighbours informed of each
// other's load and, where they ask, of the files that each holds: soon after a
// change, and never otherwise.
//
// A neighbour is up or down, and while it is up it may subscribe to this peer's
// filter. The invariant is that, once changes have settled, every neighbour has
// this peer's load to within the slack, and every subscriber its exact filter.
// Only changes are sent, so a link must lose nothing: a lost removal would lead
// walkers astray for as long as the link lasts. docs/internals/overlay.md is the specification.
package gossip

import (
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// Store is the part of a peer's storage that gossip reports on.
type Store interface {
	// Load returns the used share of capacity, from 0 to 1.
	Load() float64
	// Keys returns the files that the peer holds whole.
	Keys() []protocol.Key
}

// Gossip is one peer's side of the protocol.
type Gossip struct {
	env   protocol.Env
	store Store

	// These four run in parallel; index finds a neighbour in them.
	ids        []protocol.PeerID
	loads      []policy.Peer
	filters    []filter
	subscribed []bool // the neighbour has had this peer's filter, and gets its changes
	index      map[protocol.PeerID]int

	access, paths float64
	aged          time.Time // when all counts last decayed

	wantsFilters bool
	told         policy.Peer     // what was last told to all neighbours
	uneven       bool            // some have heard news since, which a return to told would leave standing
	changes      map[uint32]bool // untold fingerprints: true if added, false if removed
	due          bool            // a timer will tell the neighbours
	hurried      time.Time       // when they were last told ahead of it
}

// New returns a peer's gossip, with no neighbours yet.
func New(env protocol.Env, store Store) *Gossip {
	return &Gossip{env: env, store: store, index: map[protocol.PeerID]int{}, aged: env.Clock.Now()}
}

// Up adds a neighbour. Until it speaks, it counts as being as full as this peer.
func (g *Gossip) Up(id protocol.PeerID) {
	if _, known := g.index[id]; known {
		return
	}
	g.index[id] = len(g.ids)
	g.ids = append(g.ids, id)
	g.loads = append(g.loads, policy.Peer{Storage: g.store.Load(), Degree: 1})
	g.filters, g.subscribed = append(g.filters, filter{}), append(g.subscribed, false)
	g.env.Net.Send(id, g.message(g.Self(), nil))
	g.Changed()
}

// Down removes a neighbour.
func (g *Gossip) Down(id protocol.PeerID) {
	i, known := g.index[id]
	if !known {
		return
	}
	delete(g.index, id)
	g.ids, g.loads = slices.Delete(g.ids, i, i+1), slices.Delete(g.loads, i, i+1)
	g.filters, g.subscribed = slices.Delete(g.filters, i, i+1), slices.Delete(g.subscribed, i, i+1)
	for j := i; j < len(g.ids); j++ {
		g.index[g.ids[j]] = j
	}
	g.Changed()
}

// Handle takes in a message; those of other protocols are ignored.
func (g *Gossip) Handle(from protocol.PeerID, m *wire.Envelope) {
	told := m.GetGossip()
	if told == nil {
		return
	}
	i, known := g.index[from]
	if !known {
		return
	}
	g.age()
	load := &g.loads[i]
	load.Storage, load.Degree = float64(told.GetStorage()), int(told.GetDegree())
	load.Access, load.Paths = float64(told.GetAccess()), float64(told.GetPaths())
	if change := told.GetFilter(); change != nil && g.wantsFilters {
		g.filters[i].apply(change)
	}
	if told.GetWantsFilter() && !g.subscribed[i] {
		g.subscribed[i] = true
		g.sendFilter(from)
	}
}

// Neighbours returns the neighbours and, at the same indexes, what they last
// told. Both slices are read-only and valid until the next call into g.
func (g *Gossip) Neighbours() ([]protocol.PeerID, []policy.Peer) {
	g.age()
	return g.ids, g.loads
}

// Index returns where a peer stands in [Gossip.Neighbours], if it is one.
func (g *Gossip) Index(id protocol.PeerID) (int, bool) {
	i, known := g.index[id]
	return i, known
}

// Self returns this peer's own load.
func (g *Gossip) Self() policy.Peer {
	g.age()
	return policy.Peer{Storage: g.store.Load(), Access: g.access, Paths: g.paths, Degree: len(g.ids)}
}
