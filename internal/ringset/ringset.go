// Package ringset keeps one peer on all its rings at once: it joins and leaves
// them together, and turns news of connections into checks. It runs on a
// [protocol.Env], in the daemon and in the simulator alike.
//
// A set is new, joined or closed. While it is joined, the peers that it connects
// to are checked for being on the same rings. Without that, rings that formed
// apart, as in a partition, would never merge.
package ringset

import (
	"log/slog"
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// maxUnchecked bounds the peers that wait to be checked for being on another ring.
const maxUnchecked = 16

// checkPace spaces those checks out while more wait, since each may open a connection.
var checkPace = protocol.Backoff{First: ring.DefaultStep, Max: 64 * ring.DefaultStep}

// Network is what a [Set] knows of the peer's connections. No method may block.
type Network interface {
	// Peers lists the connected peers, in a slice that the caller may change.
	Peers() []protocol.PeerID
	// Addrs and Learn are those of [ring.Config].
	Addrs() [][]byte
	Learn(id protocol.PeerID, addrs [][]byte)
	// Silent reports whether a connection may have been closed for lack of use.
	Silent(id protocol.PeerID) bool
	// InRingContact reports whether the rings have lately exchanged messages with a peer.
	InRingContact(id protocol.PeerID) bool
}

// Config connects a [Set] to the rest of its peer.
type Config struct {
	Env     protocol.Env
	Network Network
	// Step is that of every ring.
	Step time.Duration
	// Fault, Returning and Log are those of every [catalog.Config].
	Fault     func() error
	Returning bool
	Log       *slog.Logger
}

// Place is a peer's side of one ring.
type Place struct {
	Ring    *ring.Ring
	Catalog *catalog.Catalog
}

// Set is all the rings of one peer.
type Set struct {
	cfg       Config
	places    []Place
	joined    bool
	unchecked []protocol.PeerID
}

// New returns a set with no rings.
func New(cfg Config) *Set { return &Set{cfg: cfg} }

// Open adds a ring. It fills in the settings that all rings share.
func (s *Set) Open(r ring.Config, c catalog.Config) (Place, error) {
	r.Env, r.Step = s.cfg.Env, s.cfg.Step
	r.Addrs, r.Learn, r.Connected = s.cfg.Network.Addrs, s.cfg.Network.Learn, s.shuffledPeers
	if len(s.places) > 0 {
		r.TicksWith = s.places[0].Ring
	}
	c.Ring, c.Patience = ring.New(r), catalog.Forever
	c.Fault, c.Returning, c.Log = s.cfg.Fault, s.cfg.Returning, s.cfg.Log
	opened, err := catalog.New(c)
	if err != nil {
		return Place{}, err
	}
	p := Place{Ring: c.Ring, Catalog: opened}
	s.places = append(s.places, p)
	return p, nil
}

// shuffledPeers has a random order, since a ring may ask only the first few.
func (s *Set) shuffledPeers() []protocol.PeerID {
	ids := s.cfg.Network.Peers()
	s.cfg.Env.Rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// Join takes the peer onto the rings, once it has its addresses. The first peer
// of a network founds them; any other joins through [Set.Connected].
func (s *Set) Join(first bool) {
	s.joined = true
	for _, p := range s.places {
		p.Ring.Readdress()
		if first {
			p.Ring.Found()
		}
	}
}

// Handle takes in a message; those of other protocols are ignored.
func (s *Set) Handle(from protocol.PeerID, m *wire.Envelope) {
	for _, p := range s.places {
		p.Catalog.Handle(from, m)
	}
}

// Unreachable says that a peer could not be dialled.
func (s *Set) Unreachable(id protocol.PeerID) {
	for _, p := range s.places {
		p.Catalog.Unreachable(id)
	}
}

// Stopped says that a peer is known not to be running.
func (s *Set) Stopped(id protocol.PeerID) {
	for _, p := range s.places {
		p.Catalog.Stopped(id)
	}
}

// Connected checks that a peer is on the same rings: at once while those are
// small, and otherwise at a pace, since connections then come and go.
func (s *Set) Connected(id protocol.PeerID) {
	crowded := len(s.cfg.Network.Peers()) > wire.MaxSide
	for _, p := range s.places {
		switch {
		case p.Ring.Knows(id):
		case p.small() && !crowded:
			p.Ring.Meet(id)
		case len(s.unchecked) < maxUnchecked && !slices.Contains(s.unchecked, id):
			s.unchecked = append(s.unchecked, id)
			if len(s.unchecked) == 1 {
				s.checkAfter(checkPace.First)
			}
		}
	}
}

// small reports whether the peer's list of successors reaches all round the ring.
func (p Place) small() bool { return len(p.Ring.Successors()) < wire.MaxSide }

// checkAfter passes over the peers that the rings have talked to meanwhile:
// those are on the same ones, or are checking for themselves.
func (s *Set) checkAfter(pause time.Duration) {
	s.cfg.Env.Clock.After(pause, func() {
		s.unchecked = slices.DeleteFunc(s.unchecked, s.cfg.Network.InRingContact)
		if len(s.unchecked) == 0 {
			return
		}
		last := len(s.unchecked) - 1
		for _, p := range s.places {
			p.Ring.Meet(s.unchecked[last])
		}
		s.unchecked = s.unchecked[:last]
		if len(s.unchecked) > 0 {
			s.checkAfter(checkPace.Next(pause))
		}
	})
}

// Disconnected suspects a peer whose connection has ended. On a large ring one
// that was silent was probably closed for that, and a ping would only open it again.
func (s *Set) Disconnected(id protocol.PeerID) {
	for _, p := range s.places {
		unexpected := p.small() || !s.cfg.Network.Silent(id)
		if unexpected && p.Ring.Knows(id) {
			p.Ring.Suspect(id)
		}
	}
}

// Leave takes the peer off the rings for a while, and calls done, perhaps at
// once, when other peers have its records.
func (s *Set) Leave(done func()) { s.leave((*catalog.Catalog).Leave, done) }

// Retire is [Set.Leave] for a peer that will not come back.
func (s *Set) Retire(done func()) { s.leave((*catalog.Catalog).Retire, done) }

func (s *Set) leave(how func(c *catalog.Catalog, done func()), done func()) {
	staying := len(s.places)
	if staying == 0 || !s.joined {
		done()
		return
	}
	for _, p := range s.places {
		how(p.Catalog, func() {
			staying--
			if staying == 0 {
				done()
			}
		})
	}
}

// AcceptLoss declares on every ring that the peers which are away will not
// return. done is told whether all rings are whole afterwards.
func (s *Set) AcceptLoss(done func(whole bool)) {
	all := true
	call.Each(len(s.places), len(s.places), func(i int, next func()) {
		s.places[i].Catalog.AcceptLoss(func(whole bool) {
			all = all && whole
			next()
		})
	}, func() { done(all) })
}

// Close closes every catalog.
func (s *Set) Close() {
	for _, p := range s.places {
		p.Catalog.Close()
	}
}
