// Package sim runs the daemon's gossip, walk and policy code on thousands of
// peers over an in-memory network. Only storage and the files' bytes are
// modelled. The same seed gives the same result.
package sim

import (
	"math/rand/v2"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/topology"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

// world is a network of simulated peers.
type world struct {
	graph    topology.Graph
	net      *memnet.Net
	rng      *rand.Rand
	settings walk.Settings
	lru      bool

	peers     []peer
	totalLoad float64 // the sum of the peers' loads
	traffic   traffic
}

type peer struct {
	store
	walk *walk.Walk
	away bool
}

// newWorld returns peers that have no capacity or links yet.
func newWorld(graph topology.Graph, settings walk.Settings, gossipDelay time.Duration, rng *rand.Rand) *world {
	w := &world{graph: graph, net: memnet.New(len(graph), rng), rng: rng, settings: settings, peers: make([]peer, len(graph))}
	w.net.GossipDelay, w.net.Observe = gossipDelay, w.traffic.count
	for i := range w.peers {
		w.start(i)
	}
	return w
}

// start gives a peer new protocol state, as starting its daemon would.
func (w *world) start(i int) {
	p, env := &w.peers[i], w.net.Env(i)
	g := gossip.New(env, &p.store)
	search := walk.New(walk.Config{Env: env, Gossip: g, Store: &p.store, Settings: w.settings, Sample: w.sample})
	p.world, p.gossip, p.walk, p.away = w, g, search, false
	w.net.Attach(i, func(from protocol.PeerID, m *wire.Envelope) {
		g.Handle(from, m)
		search.Handle(from, m)
	})
}

func (w *world) sample(found func(protocol.PeerID)) { found(w.net.ID(w.present(w.rng))) }

// present draws a peer that is not away.
func (w *world) present(rng *rand.Rand) int {
	for {
		if i := rng.IntN(len(w.peers)); !w.peers[i].away {
			return i
		}
	}
}

// connect brings every link up, and lets the first gossip settle.
func (w *world) connect() {
	for _, link := range w.graph.Links() {
		w.link(link[0], link[1], (*gossip.Gossip).Up)
		w.net.Run(memnet.Latency) // one by one, or all greetings are in memory at once
	}
	w.net.Drain()
}

func (w *world) link(a, b int, change func(*gossip.Gossip, protocol.PeerID)) {
	change(w.peers[a].gossip, w.net.ID(b))
	change(w.peers[b].gossip, w.net.ID(a))
}

// leave takes a peer away. It loses its cache and keeps its pinned files.
func (w *world) leave(i int) {
	p := &w.peers[i]
	p.away = true
	w.net.Attach(i, nil)
	for _, neighbour := range w.graph[i] {
		w.link(i, neighbour, (*gossip.Gossip).Down)
	}
	for p.used > p.pinned {
		p.evict()
	}
}

func (w *world) rejoin(i int) {
	w.start(i)
	for _, neighbour := range w.graph[i] {
		if !w.peers[neighbour].away {
			w.link(i, neighbour, (*gossip.Gossip).Up)
		}
	}
}

// outcome is how one search ended.
type outcome struct {
	hit  bool
	hops int // the winning walker's steps, and one more for a referred read
	path int // the links that the hit came back over: hops without the loops
}

// search gets a file as the daemon does, and fills in o when it has it.
func (w *world) search(requester, file int, o *outcome) {
	p, key := &w.peers[requester], keyOf(file)
	_, _, o.hit = p.Read(key)
	if o.hit {
		p.gossip.Accessed()
		return
	}
	p.walk.Search(walk.Request{
		Key: key,
		Found: func(_ walk.Holder, steps int) {
			if o.hops == 0 {
				o.hops = steps
			}
		},
		Hit: func(f walk.File, trail []walk.Step) {
			o.hit, o.path = true, len(trail)+1
			if len(trail) > 0 && trail[len(trail)-1].Decision == wire.Decision_DECISION_REFERRED {
				o.hops++
			}
			p.Keep(f)
			p.gossip.Accessed()
		},
	})
}

// traffic counts what the peers send.
type traffic struct {
	walkers, routing int // Walkers messages, and all messages of searches
	gossipBytes      int

	// One gossip message goes to many neighbours in a row; it is sized once.
	last      *wire.Envelope
	lastBytes int
}

func (t *traffic) count(_, _ int, m *wire.Envelope) {
	if m.GetGossip() == nil {
		t.routing++
		if m.GetWalkers() != nil {
			t.walkers++
		}
		return
	}
	if m != t.last {
		t.last, t.lastBytes = m, protowire.SizeBytes(proto.Size(m))
	}
	t.gossipBytes += t.lastBytes
}
