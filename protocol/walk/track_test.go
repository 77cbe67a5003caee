package walk

import (
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/internal/lab/topology"
	"peerd/protocol/wire"
)

func TestEveryPeerThatTheWinnerVisitedDecidesOnce(t *testing.T) {
	detours := 0
	testkit.Property(t, 200, func(t *rapid.T) {
		seed, peers := rapid.Uint64().Draw(t, "seed"), rapid.IntRange(3, 20).Draw(t, "peers")
		s := settings(t, "path", rapid.SampledFrom([]string{"random", "low-degree", "guided"}).Draw(t, "forward"))
		s.Walkers = rapid.IntRange(1, 8).Draw(t, "walkers")
		n := newNetwork(t, topology.Random(peers, 3, rand.New(rand.NewPCG(seed, 1))), s, seed)
		holder := peers - 1
		n.give(holder)
		visited, winner := make([]uint64, peers), uint32(0)
		n.Observe = func(from, to int, m *wire.Envelope) {
			n.observe(from, to, m)
			visited[to] |= m.GetWalkers().GetSet()
			if from == holder && m.GetHit() != nil {
				winner = m.GetHit().GetTrack().GetWalker()
			}
		}
		got := n.search(0)
		for i := 1; i < holder; i++ {
			onTrail := slices.ContainsFunc(got.trail, func(s Step) bool { return s.Peer == n.ID(i) })
			var want []wire.Decision
			if got.hits != nil && (onTrail || visited[i]>>winner&1 == 1) {
				want = []wire.Decision{wire.Decision_DECISION_KEPT}
			}
			if p := n.peers[i]; !slices.Equal(p.decisions, want) || p.gossip.Self().Paths != float64(len(want)) {
				t.Fatalf("peer %d decided %v and counts %v paths, want %v", i, p.decisions, p.gossip.Self().Paths, want)
			}
			for _, f := range n.peers[i].kept {
				if via := slices.Sorted(slices.Values(f.Holder.Via)); slices.Contains(via, n.ID(i)) || len(slices.Compact(via)) != len(f.Holder.Via) {
					t.Fatalf("peer %d is to reach the holder by a loop: %q", i, f.Holder.Via)
				}
			}
		}
		detours += n.sent["offer"]
	})
	if detours == 0 {
		t.Error("no winner left the shortest way")
	}
}

func TestADetourIsFollowedOnceAndOnlyFromWhereWalkersWent(t *testing.T) {
	n := newNetwork(t, append(topology.Line(4), nil), settings(t, "path", "guided"), 1)
	search, _ := n.begin(0, false)
	n.Run(5 * memnet.Latency)
	search.Cancel()
	n.Drain()
	offer := func(from int, file string) {
		n.peers[1].walk.Handle(n.ID(from), &wire.Envelope{Body: &wire.Envelope_Offer{Offer: &wire.Offer{
			Key: []byte(file), Holder: &wire.Contact{Id: []byte("holder")}, Track: &wire.Track{Query: search.query.id, Steps: 2},
		}}})
		n.Drain()
	}
	offer(4, string(key))
	offer(0, string(key))
	if offer(2, "another"); n.peers[1].decisions != nil || n.sent["offer"] != 0 {
		t.Errorf("it decided %v, and sent %v", n.peers[1].decisions, n.sent)
	}
	offer(2, string(key))
	if offer(2, string(key)); len(n.peers[1].decisions) != 1 || n.sent["offer"] != 1 {
		t.Errorf("it decided %v, and sent %v", n.peers[1].decisions, n.sent)
	}
}

func TestVisitsAreBounded(t *testing.T) {
	q := query{parent: "a"}
	for range 2 * maxVisits {
		q.revisit(visit{from: "b", set: 1, steps: 1})
	}
	if len(q.later) != maxVisits || len(q.heard) != 1 {
		t.Errorf("it remembers %d visits from %d neighbours", len(q.later), len(q.heard))
	}
}
