package walk

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/internal/lab/topology"
	"peerd/protocol"
	"peerd/protocol/wire"
)

func TestEachPeerOnTheWayBackDecidesForItself(t *testing.T) {
	n := newNetwork(t, topology.Line(5), settings(t, "path", "guided"), 1)
	n.peers[2].walk.Set(settings(t, "owner", "guided"))
	n.peers[3].full = true
	n.give(4)
	got := n.search(0)
	want := []Step{
		{Peer: n.ID(1), Decision: wire.Decision_DECISION_KEPT},
		{Peer: n.ID(2), Decision: wire.Decision_DECISION_DECLINED},
		{Peer: n.ID(3), Decision: wire.Decision_DECISION_NO_ROOM},
	}
	if !slices.Equal(got.trail, want) || !slices.Equal(got.steps, []int{4}) || !slices.Equal(n.holders(), []int{1, 4}) {
		t.Fatalf("got %+v; %v hold it", got, n.holders())
	}
	via := []protocol.PeerID{n.ID(1), n.ID(2), n.ID(3)}
	if f := got.hits[0]; string(f.Content) != string(key) || f.Holder.ID != n.ID(4) || !slices.Equal(f.Holder.Via, via) ||
		!slices.Equal(got.found[0].Via, via) || !slices.Equal(n.peers[1].kept[0].Holder.Via, via[1:]) {
		t.Errorf("got %+v, and peer 1 kept %+v", got, n.peers[1].kept)
	}
	for i, p := range n.peers {
		_, loads := p.gossip.Neighbours()
		if toward := loads[len(loads)-1].Points; p.gossip.Self().Paths != 1 || i < 4 && toward != 1 || i > 0 && loads[0].Points != 0 {
			t.Errorf("peer %d counts %+v, and of its neighbours %+v", i, p.gossip.Self(), loads)
		}
	}
}

func TestOnlyTheFirstHolderFoundServesAndReplicates(t *testing.T) {
	n := newNetwork(t, topology.Line(5), settings(t, "path", "random"), 1)
	n.give(0, 4)
	got := n.search(2)
	if reads := n.peers[0].reads + n.peers[4].reads; len(got.found) != 2 || len(got.hits) != 1 || reads != 1 || len(n.holders()) != 3 {
		t.Errorf("got %+v from %d reads; %v hold it", got, reads, n.holders())
	}
}

func TestLocatingMakesNoReplica(t *testing.T) {
	n := newNetwork(t, topology.Line(3), settings(t, "path", "random"), 1)
	n.give(2)
	_, got := n.begin(0, true)
	if n.Drain(); len(got.found) != 1 || got.hits != nil || n.sent["claim"] != 0 || len(n.holders()) != 1 {
		t.Errorf("got %+v; %v hold it", got, n.holders())
	}
}

func TestWalkersEndAtTheirTTL(t *testing.T) {
	for ttl, hits := range map[int]int{3: 0, 4: 1} {
		s := settings(t, "owner", "guided")
		s.TTL = ttl
		n := newNetwork(t, topology.Line(5), s, 1)
		if n.give(4); len(n.search(0).hits) != hits {
			t.Errorf("TTL %d: want %d hits at a distance of 4", ttl, hits)
		}
	}
}

// measured is a transport whose links all claim one round trip.
type measured struct {
	protocol.Transport
	rtt time.Duration
}

func (m measured) RTT(protocol.PeerID) time.Duration { return m.rtt }

func TestAWalkersPauseFollowsItsLink(t *testing.T) {
	for rtt, trip := range map[time.Duration]time.Duration{
		100 * time.Microsecond: 1100 * time.Microsecond,
		2 * time.Millisecond:   3 * time.Millisecond,
		40 * time.Millisecond:  50 * time.Millisecond,
		time.Second:            250 * time.Millisecond,
	} {
		n := newNetwork(t, topology.Line(7), settings(t, "owner", "guided"), 1)
		for _, p := range n.peers {
			p.walk.cfg.Env.Net = measured{p.walk.cfg.Env.Net, rtt}
		}
		n.give(6)
		start, took := n.Now(), time.Duration(0)
		n.peers[0].walk.Search(Request{Key: key, Locate: true, Found: func(Holder, int) { took = n.Now().Sub(start) }})
		n.Drain()
		if want := 12*memnet.Latency + (1+2+3+4+4)*trip; took != want {
			t.Errorf("with round trips of %v, six hops took %v, want %v", rtt, took, want)
		}
	}
}

func randomGraph(peers int) topology.Graph {
	return topology.Random(peers, 8, rand.New(rand.NewPCG(1, 0)))
}

func TestWalkersStopSoonAfterAHitOrACancel(t *testing.T) {
	g := randomGraph(300)
	n := newNetwork(t, g, settings(t, "owner", "random"), 1)
	search, got := n.begin(0, false)
	search.Cancel()
	if n.Drain(); n.sent["walkers"] > len(g[0]) || got.found != nil {
		t.Errorf("a cancelled search sent %v", n.sent)
	}
	clear(n.sent)
	n.give(g[0]...)
	n.give(0)
	const searches = 50
	steps := 0
	for i := range searches {
		if requester := 200 + i; !n.peers[requester].files[key] {
			steps += n.search(requester).steps[0]
		}
	}
	// The papers' walkers, which stop the moment one hits, make 16 moves a step.
	if n.sent["walkers"] > 16*(steps+searches) {
		t.Errorf("%d searches won in %d steps, and sent %v", searches, steps, n.sent)
	}
}

func TestAMissCostsASmallNetworkLessThanAFlood(t *testing.T) {
	g := randomGraph(30)
	n := newNetwork(t, g, settings(t, "balanced", "guided"), 1)
	for i := range g {
		n.search(i)
	}
	if each, flood := n.sent["walkers"]/len(g), 2*len(g.Links())-len(g)+1; each > flood {
		t.Errorf("a miss took %d messages, and a flood takes %d", each, flood)
	}
}

func TestGuidedWalkersRecoverFromAFalseMatch(t *testing.T) {
	n := newNetwork(t, links(4, [2]int{0, 1}, [2]int{0, 2}, [2]int{2, 3}), settings(t, "owner", "guided"), 1)
	n.give(1, 3)
	if got := n.search(0); got.hits[0].Holder.ID != n.ID(1) || n.sent["walkers"] != 1 {
		t.Errorf("with a true match, got %+v for %v", got, n.sent)
	}
	delete(n.peers[1].files, key) // and gossip does not tell
	if got := n.search(0); len(got.hits) != 1 || got.hits[0].Holder.ID != n.ID(3) {
		t.Errorf("with a false one, got %+v", got)
	}
}

func TestABusyHolderRefersARead(t *testing.T) {
	n := newNetwork(t, topology.Line(3), settings(t, "balanced", "guided"), 1)
	for range 1000 {
		n.peers[1].gossip.Accessed()
	}
	n.give(1, 2)
	got := n.search(0)
	if want := []Step{{n.ID(1), wire.Decision_DECISION_REFERRED, n.ID(2)}}; !slices.Equal(got.trail, want) || n.peers[1].reads != 0 {
		t.Errorf("got %+v", got)
	}
	delete(n.peers[2].files, key) // and gossip does not tell
	if got := n.search(0); len(got.hits) != 1 || got.hits[0].Holder.ID != n.ID(1) || n.sent["refer"] != 2 {
		t.Errorf("when the neighbour stayed silent, got %+v", got)
	}
}

func TestReplicasCanLeaveThePath(t *testing.T) {
	g := links(5, [2]int{0, 1}, [2]int{1, 2}, [2]int{1, 3})
	n := newNetwork(t, g, settings(t, "history:by=points,gate=all", "guided"), 1)
	for range 10000 {
		n.peers[1].gossip.SteppedTo(n.ID(0))
		n.peers[1].gossip.SteppedTo(n.ID(2))
	}
	n.give(2)
	got := n.search(0)
	if got.trail[0] != (Step{n.ID(1), wire.Decision_DECISION_PASSED, n.ID(3)}) || !slices.Equal(n.holders(), []int{2, 3}) ||
		!slices.Equal(n.peers[3].kept[0].Holder.Via, []protocol.PeerID{n.ID(1)}) {
		t.Errorf("history: got %+v; %v hold it", got, n.holders())
	}
	for drawn, want := range map[int][]int{4: {2, 4}, 1: {1, 2}, 2: {2}} {
		n = newNetwork(t, g, settings(t, "random", "guided"), 1)
		n.drawn = drawn
		n.give(2)
		if got := n.search(0); got.trail[0].To != n.ID(drawn) || !slices.Equal(n.holders(), want) {
			t.Errorf("random, drawing peer %d: got %+v; %v hold it", drawn, got, n.holders())
		}
	}
}

func TestOffersAreRationed(t *testing.T) {
	n := newNetwork(t, topology.Line(2), settings(t, "path", "random"), 1)
	offered := 0
	for second := 1; second <= 2; second++ {
		for range 2 * maxOffersPerSecond {
			offered++
			n.peers[0].walk.offer(n.ID(1), File{Key: protocol.Key(memnet.Name(offered)), Holder: Holder{ID: n.ID(0)}}, nil)
		}
		if n.Run(time.Second); len(n.peers[1].kept) != second*maxOffersPerSecond {
			t.Fatalf("kept %d in %d s", len(n.peers[1].kept), second)
		}
	}
}

func TestQueriesAreForgottenByAgeAndByNumber(t *testing.T) {
	var table queries
	now := time.Unix(0, 0)
	for id := range uint64(maxQueries + 1) {
		table.add(&query{id: id}, now)
	}
	if len(table.byID) != maxQueries || table.get(0) != nil || table.get(1) == nil {
		t.Errorf("it remembers %d", len(table.byID))
	}
	if table.add(&query{}, now.Add(queryLifetime+1)); len(table.byID) != 1 || len(table.order) != 1 {
		t.Errorf("later it remembers %d", len(table.byID))
	}
}

func TestAHitComesBackOverLinksWithoutALoop(t *testing.T) {
	policies := rapid.SampledFrom([]string{"balanced", "owner", "path", "random", "thermal", "history:gate=all"})
	rules := rapid.SampledFrom([]string{"guided", "random", "high-degree", "low-degree:fade=3", "hybrid", "random:revisit=false"})
	searches, hits := 0, 0
	testkit.Property(t, 200, func(t *rapid.T) {
		seed := rapid.Uint64().Draw(t, "seed")
		g := topology.Random(rapid.IntRange(2, 20).Draw(t, "peers"), rapid.IntRange(1, 5).Draw(t, "degree"), rand.New(rand.NewPCG(seed, 1)))
		n := newNetwork(t, g, settings(t, "owner", "random"), seed)
		for _, p := range n.peers {
			p.walk.Set(settings(t, policies.Draw(t, "policy"), rules.Draw(t, "rule")))
		}
		holders := rapid.SliceOfN(rapid.IntRange(1, len(g)-1), 1, 3).Draw(t, "holders")
		n.give(holders...)
		got := n.search(0)
		if searches++; got.found == nil {
			return
		}
		hits++
		if len(got.hits) != 1 || got.hits[0].Holder.ID != got.found[0].ID || n.sent["hit"] != len(got.trail)+1 || got.steps[0] <= len(got.trail) {
			t.Fatalf("got %+v for %v", got, n.sent)
		}
		path := []int{0}
		for _, id := range append(got.hits[0].Holder.Via, got.hits[0].Holder.ID) {
			next := memnet.Number(id)
			if slices.Contains(path, next) || !slices.Contains(g[path[len(path)-1]], next) {
				t.Fatalf("the path %v goes on to %d", path, next)
			}
			path = append(path, next)
		}
		if !slices.Contains(holders, path[len(path)-1]) || len(n.holders()) > len(holders)+len(got.trail) {
			t.Fatalf("after the path %v, %v hold what %v did", path, n.holders(), holders)
		}
	})
	if hits < searches*95/100 || hits == 0 {
		t.Errorf("%d of %d searches hit", hits, searches)
	}
}
