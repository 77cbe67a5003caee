package walk

import (
	"bufio"
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/topology"
	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/wire"
)

const key protocol.Key = "file"

// failer is what the helpers need of a testing.T or a rapid.T.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// testPeer is a peer whose store is a set of files, each holding its own key.
type testPeer struct {
	gossip *gossip.Gossip
	walk   *Walk

	files     map[protocol.Key]bool
	full      bool
	reads     int
	kept      []File
	decisions []wire.Decision
}

func (p *testPeer) Load() float64               { return min(1, float64(len(p.files))/100) }
func (p *testPeer) Keys() []protocol.Key        { return slices.Collect(maps.Keys(p.files)) }
func (p *testPeer) Holds(key protocol.Key) bool { return p.files[key] }

func (p *testPeer) Read(key protocol.Key) (int64, []byte, bool) {
	if !p.files[key] {
		return 0, nil, false
	}
	p.reads++
	return int64(len(key)), []byte(key), true
}

func (p *testPeer) Keep(f File) bool {
	if p.full {
		return false
	}
	p.files[f.Key], p.kept = true, append(p.kept, f)
	p.gossip.Added(f.Key)
	return true
}

// network fails its test if a peer sends what a receiver would refuse.
type network struct {
	*memnet.Net
	t     failer
	peers []*testPeer
	sent  map[string]int // by the name of the envelope's body
	drawn int            // the peer that sampling the network gives
}

func settings(t failer, replication, forwarding string) Settings {
	t.Helper()
	r, err := policy.ParseReplication(replication)
	if err != nil {
		t.Fatalf("%v", err)
	}
	f, err := policy.ParseForwarding(forwarding)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return Settings{Replication: r, Forwarding: f, Walkers: 16, TTL: 100}
}

func newNetwork(t failer, g topology.Graph, s Settings, seed uint64) *network {
	n := &network{Net: memnet.New(len(g), rand.New(rand.NewPCG(seed, 0))), t: t, sent: map[string]int{}}
	n.Observe = n.observe
	for i := range g {
		p := &testPeer{files: map[protocol.Key]bool{}}
		p.gossip = gossip.New(n.Env(i), p)
		p.walk = New(Config{
			Env: n.Env(i), Gossip: p.gossip, Store: p, Settings: s,
			Sample:  func(found func(protocol.PeerID)) { found(n.ID(n.drawn)) },
			Decided: func(_ protocol.Key, d wire.Decision) { p.decisions = append(p.decisions, d) },
		})
		n.Attach(i, func(from protocol.PeerID, m *wire.Envelope) {
			p.gossip.Handle(from, m)
			p.walk.Handle(from, m)
		})
		n.peers = append(n.peers, p)
	}
	for _, link := range g.Links() {
		n.peers[link[0]].gossip.Up(n.ID(link[1]))
		n.peers[link[1]].gossip.Up(n.ID(link[0]))
	}
	n.Drain()
	return n
}

func (n *network) observe(from, _ int, m *wire.Envelope) {
	if m.GetGossip() != nil {
		return
	}
	framed, err := wire.Append(nil, m)
	if err == nil {
		err = wire.Read(bufio.NewReaderSize(bytes.NewReader(framed), len(framed)), new(wire.Envelope))
	}
	if err != nil {
		n.t.Fatalf("peer %d sent %.200v: %v", from, m, err)
	}
	envelope := m.ProtoReflect()
	n.sent[string(envelope.WhichOneof(envelope.Descriptor().Oneofs().Get(0)).Name())]++
}

func links(peers int, pairs ...[2]int) topology.Graph {
	g := make(topology.Graph, peers)
	for _, pair := range pairs {
		g.Link(pair[0], pair[1])
	}
	return g
}

// give puts the file on peers, and lets gossip tell of it.
func (n *network) give(peers ...int) {
	for _, i := range peers {
		n.peers[i].files[key] = true
		n.peers[i].gossip.Added(key)
	}
	n.Drain()
}

func (n *network) holders() (list []int) {
	for i, p := range n.peers {
		if p.files[key] {
			list = append(list, i)
		}
	}
	return list
}

// news is what a search has told its requester.
type news struct {
	found []Holder
	steps []int
	hits  []File
	trail []Step
}

func (n *network) begin(requester int, locate bool) (*Search, *news) {
	got := new(news)
	return n.peers[requester].walk.Search(Request{
		Key: key, Locate: locate,
		Found: func(h Holder, steps int) { got.found, got.steps = append(got.found, h), append(got.steps, steps) },
		Hit:   func(f File, trail []Step) { got.hits, got.trail = append(got.hits, f), trail },
	}), got
}

func (n *network) search(requester int) *news {
	_, got := n.begin(requester, false)
	n.Drain()
	return got
}
