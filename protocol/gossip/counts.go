package gossip

import (
	"math"
	"time"

	"peerd/protocol"
)

const (
	// halfLife is how fast the counts of accesses, paths and points are forgotten.
	halfLife = 10 * time.Minute
	// ageStep is how much time must pass before they are worth decaying.
	ageStep = 10 * time.Second
)

// Accessed counts a read or a write that this peer served.
func (g *Gossip) Accessed() {
	g.age()
	g.access++
	g.Changed()
}

// OnPath counts a successful path that this peer lay on.
func (g *Gossip) OnPath() {
	g.age()
	g.paths++
	g.Changed()
}

// SteppedTo counts a successful path on which a neighbour was this peer's next
// step toward the holder.
func (g *Gossip) SteppedTo(id protocol.PeerID) {
	if i, known := g.index[id]; known {
		g.age()
		g.loads[i].Points++
	}
}

// age decays every count, the neighbours' included. Both ends of a link decay
// alike, so an idle peer has nothing to tell.
func (g *Gossip) age() {
	now := g.env.Clock.Now()
	passed := now.Sub(g.aged)
	if passed < ageStep {
		return
	}
	g.aged = now
	left := math.Exp2(-float64(passed) / float64(halfLife))
	g.access, g.paths = g.access*left, g.paths*left
	g.told.Access, g.told.Paths = g.told.Access*left, g.told.Paths*left
	for i := range g.loads {
		load := &g.loads[i]
		load.Access, load.Paths, load.Points = load.Access*left, load.Paths*left, load.Points*left
	}
}
