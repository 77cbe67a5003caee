// Package gossip keeps a peer and its overlay neighbours informed of each
// other's load: soon after a change, and rarely otherwise.
package gossip

import (
	"math"
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// settle gathers a burst of changes into one message.
	settle = 100 * time.Millisecond
	// halfLife is how fast the counts of accesses and paths are forgotten.
	halfLife = 10 * time.Minute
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

	// ids and loads run in parallel; index finds a neighbour in them.
	ids   []protocol.PeerID
	loads []policy.Peer
	index map[protocol.PeerID]int

	access, paths decaying
	due           bool // a timer will tell the neighbours
}

// New returns a peer's gossip, with no neighbours yet.
func New(env protocol.Env, store Store) *Gossip {
	return &Gossip{env: env, store: store, index: map[protocol.PeerID]int{}}
}

// Up adds a neighbour. Until it speaks, it counts as being as full as this peer.
func (g *Gossip) Up(id protocol.PeerID) {
	if _, known := g.index[id]; known {
		return
	}
	g.index[id] = len(g.ids)
	g.ids = append(g.ids, id)
	g.loads = append(g.loads, policy.Peer{Storage: g.store.Load(), Degree: 1})
	g.env.Net.Send(id, g.message())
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
	for ; i < len(g.ids); i++ {
		g.index[g.ids[i]] = i
	}
	g.Changed()
}

// Handle takes in a message; those of other protocols are ignored.
func (g *Gossip) Handle(from protocol.PeerID, m *wire.Envelope) {
	told := m.GetGossip()
	if told == nil {
		return
	}
	if i, known := g.index[from]; known {
		g.loads[i] = policy.Peer{
			Storage: float64(told.GetStorage()),
			Access:  float64(told.GetAccess()),
			Paths:   float64(told.GetPaths()),
			Degree:  int(told.GetDegree()),
		}
	}
}

// Neighbours returns the neighbours and, at the same indexes, what they last
// told. Both slices are read-only and valid until the next call into g.
func (g *Gossip) Neighbours() ([]protocol.PeerID, []policy.Peer) { return g.ids, g.loads }

// Self returns this peer's own load.
func (g *Gossip) Self() policy.Peer {
	now := g.env.Clock.Now()
	return policy.Peer{Storage: g.store.Load(), Access: g.access.at(now), Paths: g.paths.at(now), Degree: len(g.ids)}
}

// Added notes that the store now holds a file whole.
func (g *Gossip) Added(protocol.Key) { g.Changed() }

// Removed notes that the store no longer holds a file.
func (g *Gossip) Removed(protocol.Key) { g.Changed() }

// Accessed counts a read or a write that this peer served.
func (g *Gossip) Accessed() {
	g.access.add(g.env.Clock.Now())
	g.Changed()
}

// OnPath counts a successful path that this peer lay on.
func (g *Gossip) OnPath() {
	g.paths.add(g.env.Clock.Now())
	g.Changed()
}

// Changed notes that the peer's load may have changed.
func (g *Gossip) Changed() {
	if g.due {
		return
	}
	g.due = true
	g.env.Clock.After(settle, func() {
		g.due = false
		m := g.message()
		for _, id := range g.ids {
			g.env.Net.Send(id, m)
		}
	})
}

func (g *Gossip) message() *wire.Envelope {
	self := g.Self()
	return &wire.Envelope{Body: &wire.Envelope_Gossip{Gossip: &wire.Gossip{
		Storage: float32(self.Storage),
		Access:  float32(self.Access),
		Paths:   float32(self.Paths),
		Degree:  uint32(self.Degree),
	}}}
}

// decaying is a count that halves every halfLife.
type decaying struct {
	value float64
	since time.Time
}

func (d decaying) at(now time.Time) float64 {
	if d.value == 0 {
		return 0
	}
	return d.value * math.Exp2(-float64(now.Sub(d.since))/float64(halfLife))
}

func (d *decaying) add(now time.Time) { *d = decaying{d.at(now) + 1, now} }
