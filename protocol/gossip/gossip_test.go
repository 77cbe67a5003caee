package gossip

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// testPeer is a peer with room for 16 files.
type testPeer struct {
	*Gossip
	files    map[protocol.Key]bool
	listings int
}

func (p *testPeer) Load() float64 { return min(1, float64(len(p.files))/16) }

func (p *testPeer) Keys() []protocol.Key {
	p.listings++
	return slices.Collect(maps.Keys(p.files))
}

func (p *testPeer) add(key protocol.Key) {
	p.files[key] = true
	p.Added(key)
}

func (p *testPeer) drop(key protocol.Key) {
	delete(p.files, key)
	p.Removed(key)
}

type network struct {
	*memnet.Net
	peers []*testPeer
	sent  []*wire.Gossip
}

func newNetwork(peers int, links ...[2]int) *network {
	n := &network{Net: memnet.New(peers, rand.New(rand.NewPCG(1, 0)))}
	n.Observe = func(_, _ int, m *wire.Envelope) { n.sent = append(n.sent, m.GetGossip()) }
	for i := range peers {
		p := &testPeer{files: map[protocol.Key]bool{}}
		p.Gossip = New(n.Env(i), p)
		n.Attach(i, p.Handle)
		n.peers = append(n.peers, p)
	}
	for _, l := range links {
		n.link(l[0], l[1], (*Gossip).Up)
	}
	n.settle()
	return n
}

func (n *network) link(a, b int, change func(*Gossip, protocol.PeerID)) {
	change(n.peers[a].Gossip, n.ID(b))
	change(n.peers[b].Gossip, n.ID(a))
}

// settle returns the messages sent since it was last called.
func (n *network) settle() (sent []*wire.Gossip) {
	n.Drain()
	sent, n.sent = n.sent, nil
	return sent
}

// view is what peer a knows of its neighbour b.
func (n *network) view(a, b int) policy.Peer {
	_, loads := n.peers[a].Neighbours()
	i, _ := n.peers[a].Index(n.ID(b))
	return loads[i]
}

func keyOf(i int) protocol.Key { return protocol.Key(strconv.Itoa(i)) }

func TestABurstOfChangesIsOneMessageAndSilenceFollows(t *testing.T) {
	n := newNetwork(2, [2]int{0, 1})
	for i := range 4 {
		n.peers[0].add(keyOf(i))
		n.peers[0].Accessed()
	}
	n.peers[0].OnPath()
	if sent := n.settle(); len(sent) != 1 || sent[0].GetFilter() != nil {
		t.Errorf("sent %v", sent)
	}
	if got, want := n.view(1, 0), (policy.Peer{Storage: 0.25, Access: 4, Paths: 1, Degree: 1}); got != want {
		t.Errorf("told %+v, want %+v", got, want)
	}
	n.Run(3 * halfLife)
	n.peers[0].Changed()
	if sent := n.settle(); len(sent) > 0 {
		t.Errorf("with nothing new, sent %v", sent)
	}
}

func TestAHurriedFileIsToldAtOnceAndABurstOfThemIsStillGathered(t *testing.T) {
	n := newNetwork(2, [2]int{0, 1})
	n.peers[1].WantFilters()
	n.settle()
	for i := range 8 {
		n.peers[0].add(keyOf(i))
		n.peers[0].Hurry()
	}
	n.Run(settle / 2)
	if len(n.peers[1].Matches(keyOf(0))) != 1 {
		t.Error("the first file has not been told")
	}
	if sent := n.settle(); len(sent) != 2 || len(n.peers[1].Matches(keyOf(7))) != 1 {
		t.Errorf("sent %v", sent)
	}
}

func TestABusyPeerDoesNotTellOfEveryRead(t *testing.T) {
	n := newNetwork(2, [2]int{0, 1})
	for range 1000 {
		n.peers[0].Accessed()
		n.Drain()
	}
	truth := n.peers[0].Self().Access
	if sent, told := len(n.settle()), n.view(1, 0).Access; sent > 40 || told < 0.79*truth {
		t.Errorf("%d messages told of %v accesses, of %v", sent, told, truth)
	}
}

func TestCountsHalveAtBothEndsOfALink(t *testing.T) {
	n := newNetwork(2, [2]int{0, 1})
	for range 8 {
		n.peers[0].Accessed()
		n.peers[0].OnPath()
		n.peers[1].SteppedTo(n.ID(0))
	}
	n.Run(2 * halfLife)
	self, seen := n.peers[0].Self(), n.view(1, 0)
	for _, count := range []float64{self.Access, self.Paths, seen.Access, seen.Paths, seen.Points} {
		if math.Abs(count-2) > 0.01 {
			t.Fatalf("of 8, two half-lives left %+v, seen as %+v", self, seen)
		}
	}
}

func TestANewNeighbourIsNotLeftWithAPassingState(t *testing.T) {
	n := newNetwork(3, [2]int{0, 1})
	n.link(0, 2, (*Gossip).Up)
	n.link(0, 1, (*Gossip).Down)
	if n.settle(); n.view(2, 0).Degree != 1 {
		t.Errorf("told %+v", n.view(2, 0))
	}
}

func TestAFilterIsSentOnceAndThenOnlyItsChanges(t *testing.T) {
	n := newNetwork(2, [2]int{0, 1})
	holder, asker := n.peers[0], n.peers[1]
	const files = wire.MaxFilterChanges + 100
	for i := range files {
		holder.add(keyOf(i))
	}
	n.settle()
	asker.WantFilters()
	if sent := n.settle(); len(sent) != 3 {
		t.Errorf("%d messages, want the request and two parts", len(sent))
	}
	for i := range 2 * files {
		if matches := len(asker.Matches(keyOf(i))) == 1; matches != (i < files) {
			t.Fatalf("file %d matches: %v", i, matches)
		}
	}
	holder.drop(keyOf(0))
	holder.add("new")
	if sent := n.settle(); len(sent) != 1 || len(sent[0].GetFilter().GetAdded()) != 1 || len(sent[0].GetFilter().GetRemoved()) != 1 {
		t.Errorf("sent %.200v", sent)
	}
	asker.add("own") // its gossip asks for the filter again
	if n.settle(); holder.listings != 1 || asker.listings != 0 {
		t.Errorf("the stores were listed %d and %d times", holder.listings, asker.listings)
	}
}

func TestStrangersAndUnwantedFiltersAreIgnored(t *testing.T) {
	n := newNetwork(3, [2]int{0, 1})
	m := &wire.Envelope{Body: &wire.Envelope_Gossip{Gossip: &wire.Gossip{
		Storage: 1, WantsFilter: true, Filter: &wire.Filter{Added: []uint32{fingerprint("a")}},
	}}}
	p := n.peers[0]
	if p.Handle(n.ID(2), m); n.view(0, 1).Storage != 0 || p.listings != 0 {
		t.Errorf("a stranger was heard: %+v", n.view(0, 1))
	}
	if p.Handle(n.ID(1), m); n.view(0, 1).Storage != 1 || p.Matches("a") != nil {
		t.Errorf("told %+v, and %v match", n.view(0, 1), p.Matches("a"))
	}
}

func TestNeighboursEndUpKnowingTheTruth(t *testing.T) {
	const peers, files = 4, 5
	testkit.Property(t, 200, func(t *rapid.T) {
		n, linked := newNetwork(peers), map[[2]int]bool{}
		for range rapid.IntRange(1, 80).Draw(t, "events") {
			a, key := rapid.IntRange(0, peers-1).Draw(t, "peer"), keyOf(rapid.IntRange(0, files-1).Draw(t, "file"))
			b := (a + rapid.IntRange(1, peers-1).Draw(t, "other")) % peers
			switch rapid.IntRange(0, 6).Draw(t, "event") {
			case 0:
				n.peers[a].add(key)
			case 1:
				n.peers[a].drop(key)
			case 2:
				n.peers[a].WantFilters()
			case 3, 4:
				n.link(a, b, (*Gossip).Up)
				linked[[2]int{a, b}], linked[[2]int{b, a}] = true, true
			case 5:
				n.link(a, b, (*Gossip).Down)
				delete(linked, [2]int{a, b})
				delete(linked, [2]int{b, a})
				n.Run(memnet.Latency) // a new link delivers nothing of the old one's
			case 6:
				n.Run(settle / 2)
			}
		}
		n.settle()
		for l := range linked {
			a, b := n.peers[l[0]], n.peers[l[1]]
			if got := n.view(l[0], l[1]); got != b.Self() {
				t.Fatalf("link %v: told %+v of %+v", l, got, b.Self())
			}
			i, _ := a.Index(n.ID(l[1]))
			for file := range files {
				if got := slices.Contains(a.Matches(keyOf(file)), i); got != (a.wantsFilters && b.files[keyOf(file)]) {
					t.Fatalf("link %v: file %d matches: %v", l, file, got)
				}
			}
		}
	})
}
