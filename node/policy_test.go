package node_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// bench is a running network on which one policy after another is tried. Files
// go from peer 0 to the requester, and peer 1 is on their only way.
type bench struct {
	t         *testing.T
	peers     []*peer
	requester *peer
	files     uint64
}

// newBench gives peer 1 the neighbours 0, 2 (the requester) and those of more.
func newBench(t *testing.T, n int, more ...[2]int) *bench {
	peers := graph(t, n, append([][2]int{{0, 1}, {1, 2}}, more...), "dht-fallback", "false", "capacity", "4MiB", "policy", "owner")
	return &bench{t: t, peers: peers, requester: peers[2]}
}

// pass gets a new file, and returns what peer 1 decided.
func (b *bench) pass() string {
	b.t.Helper()
	b.files++
	f := b.peers[0].put(1000+b.files, 10)
	trace := b.requester.get(f).Trace
	if len(trace) != 2 || trace[0].ID != b.peers[1].id || trace[1].ID != b.peers[0].id || trace[1].Decision != "served" {
		b.t.Fatalf("the trace is %+v", trace)
	}
	return trace[0].Decision
}

// keeps checks how many of so many files peer 1 keeps under a policy. Where
// chance decides, the bounds are missed less than once in a million runs.
func (b *bench) keeps(spec string, files, least, most int) {
	b.t.Helper()
	// The counts come from the peer itself: a trace lacks the decisions of a hit that was late.
	const decisions = "peerd_replication_decisions_total"
	p := b.peers[1]
	p.set("policy", spec)
	before, decided, keptBefore := p.status().Files, p.metric(decisions), p.metric(decisions+`{decision="kept"}`)
	for range files {
		b.pass()
	}
	p.awaitMetric(decisions, decided+float64(files))
	kept := int(p.metric(decisions+`{decision="kept"}`) - keptBefore)
	settle(b.t, b.peers)
	if stored := p.status().Files - before; kept < least || kept > most || stored != kept {
		b.t.Errorf("%s kept %d of %d and stored %d, want %d to %d", spec, kept, files, stored, least, most)
	}
}

// awaitGossip waits until what p knows of a neighbour passes a test.
func (p *peer) awaitGossip(of *peer, known func(control.Peer) bool) {
	p.t.Helper()
	testkit.Eventually(p.t, func() error {
		if told := p.neighbours(); !slices.ContainsFunc(told, func(n control.Peer) bool { return n.ID == of.id && known(n) }) {
			return fmt.Errorf("gossip has told only %+v", told)
		}
		return nil
	})
}

// busy makes p serve reads of its own.
func (p *peer) busy(reads int) {
	f := p.put(1, 10)
	for range reads {
		p.get(f)
	}
}

func TestFixedChancesFollowTheirParameter(t *testing.T) {
	t.Parallel()
	b := newBench(t, 4, [2]int{1, 3})
	b.keeps("owner", 8, 0, 0)
	b.keeps("path", 8, 8, 8)
	b.keeps("path-random:p=0", 8, 0, 0)
	b.keeps("path-random:p=0.5", 24, 1, 23)
	b.keeps("inverse-degree:c=3", 8, 8, 8)
	b.keeps("inverse-degree:c=1.5", 24, 1, 23)
	b.peers[3].stop()
	b.peers = b.peers[:3]
	b.peers[1].awaitNeighbours(2)
	b.keeps("inverse-degree:c=2", 16, 16, 16)
}

func TestAdaptiveHeedsItsOwnLoadAndThermalTheDifference(t *testing.T) {
	t.Parallel()
	b := newBench(t, 3)
	p := b.peers[1]
	b.keeps("adaptive:mean=0.99", 8, 8, 8)
	p.put(2, 2<<20)
	b.keeps("adaptive:mean=0.01", 8, 0, 0)
	b.keeps("adaptive:mean=0.99", 8, 8, 8)
	b.keeps("thermal:lambda=50", 8, 0, 0)
	b.keeps("thermal:mu=100,lambda=50", 8, 8, 8)
	b.keeps("balanced", 8, 0, 1)
	for _, neighbour := range []*peer{b.peers[0], b.requester} { // as many bytes, in less room
		neighbour.put(2, 2<<20)
		neighbour.set("capacity", "2200KiB")
		p.awaitGossip(neighbour, func(n control.Peer) bool { return n.Load > 0.9 })
	}
	b.keeps("thermal:lambda=50", 8, 8, 8)
	b.keeps("adaptive:mean=0.01", 8, 0, 0)
}

func TestAccessLoadHoldsBackABusyPeerThatHasRoom(t *testing.T) {
	t.Parallel()
	b := newBench(t, 3)
	p := b.peers[1]
	b.peers[0].put(2, 3<<20)
	p.awaitGossip(b.peers[0], func(n control.Peer) bool { return n.Load > 0.7 })
	p.busy(300)
	b.keeps("balanced:lambda=50", 16, 0, 9)
	b.keeps("thermal:lambda=50,load=access", 8, 0, 0)
	b.keeps("thermal:lambda=50,load=storage", 16, 16, 16)
}

func TestBalancedRefersReadsFromABusyHolder(t *testing.T) {
	t.Parallel()
	peers := line(t, 3, "dht-fallback", "false")
	quiet, hot, requester := peers[0], peers[1], peers[2]
	hot.busy(300)
	shared := []file{quiet.put(2, 10), quiet.put(3, 10)}
	hot.put(2, 10)
	hot.put(3, 10)
	quiet.put(4, 1<<20) // a link keeps order, so its filter is known once this load is
	hot.awaitGossip(quiet, func(n control.Peer) bool { return n.Load*(10<<30) > 1<<19 })

	// The holder serves after all if its neighbour is slow, so the neighbour's count is what must move.
	trace := requester.get(shared[0]).Trace
	if len(trace) == 2 && (trace[0].Decision != "referred" || trace[1].ID != quiet.id) {
		t.Errorf("the trace is %+v", trace)
	}
	testkit.Eventually(t, func() error {
		if quiet.metric("peerd_reads_served_total") == 0 {
			return fmt.Errorf("the quiet peer served nothing; the trace is %+v", trace)
		}
		return nil
	})
	hot.set("policy", "thermal")
	if got := requester.get(shared[1]); got.Hops != 1 {
		t.Errorf("under thermal: %+v", got)
	}
}

// landings has peer 1 pass on so many replicas, and counts the offers that each peer got.
func (b *bench) landings(spec string, files int) []int {
	b.t.Helper()
	b.peers[1].set("policy", spec)
	decisions := func(p *peer) int { return int(p.metric("peerd_replication_decisions_total")) }
	before, offers := make([]int, len(b.peers)), make([]int, len(b.peers))
	for i, p := range b.peers {
		before[i] = decisions(p)
	}
	for range files {
		if decision := b.pass(); decision != "passed" {
			b.t.Fatalf("%s: peer 1 decided %q", spec, decision)
		}
	}
	testkit.Eventually(b.t, func() error {
		total := 0
		for i, p := range b.peers {
			if i != 1 {
				offers[i] = decisions(p) - before[i]
				total += offers[i]
			}
		}
		if total < files {
			return fmt.Errorf("%s: the offers so far went to %v", spec, offers)
		}
		return nil
	})
	settle(b.t, b.peers)
	return offers
}

func TestHistoryPutsReplicasBesideThePath(t *testing.T) {
	t.Parallel()
	b := newBench(t, 4, [2]int{1, 3})
	b.peers[3].set("policy", "history")
	b.keeps("history:gate=busy", 1, 1, 1) // it has lain on no path yet
	b.keeps("owner", 100, 0, 0)           // which earns peer 0 its points
	// By degree, each of the three neighbours gets a third; by points, the holder next to nothing.
	if got := b.landings("history:by=points,gate=busy", 24); got[0] > 5 || got[3] == 0 || b.peers[3].status().Files < got[3] {
		t.Errorf("by points: %v", got)
	}
	if got := b.landings("history:by=degree,gate=busy", 75); got[0] <= 6 || got[3] <= 6 {
		t.Errorf("by degree: %v", got)
	}
}

func TestHistoryWithAnOpenGatePassesFromTheFirstPath(t *testing.T) {
	t.Parallel()
	b := newBench(t, 3)
	if got := b.landings("history:gate=all", 1); b.peers[1].status().Files != 0 {
		t.Errorf("it kept a replica, and the offers went to %v", got)
	}
	b.keeps("history:gate=all,p=0", 4, 0, 0)
}

func TestRandomPutsReplicasOnPeersThatAreNotEvenNeighbours(t *testing.T) {
	t.Parallel()
	b := newBench(t, 4)
	stranger := b.peers[3]
	stranger.set("policy", "random")
	b.peers[1].set("policy", "random")
	testkit.Eventually(t, func() error {
		if decision := b.pass(); decision != "passed" {
			t.Fatalf("peer 1 decided %q", decision)
		}
		if stranger.status().Files == 0 {
			return fmt.Errorf("no replica of %d files has reached the peer without links", b.files)
		}
		return nil
	})
	if kept := b.peers[1].status().Files; kept != 0 {
		t.Errorf("the peer on the path kept %d", kept)
	}
}

func TestEachEvictionOrderDropsItsOwnFile(t *testing.T) {
	t.Parallel()
	for order, survivor := range map[string]int{"lru": 0, "fifo": 1} {
		peers := line(t, 2)
		p := peers[1]
		p.set("capacity", "2MiB")
		p.set("eviction", order)
		files := []file{peers[0].put(1, 900<<10), peers[0].put(2, 900<<10), peers[0].put(3, 900<<10)}
		for _, i := range []int{0, 1, 0, 2} {
			p.get(files[i])
		}
		if p.kind(files[survivor]) != "cache" || p.kind(files[1-survivor]) != "" {
			t.Errorf("%s: the older file is %q, and the newer %q", order, p.kind(files[0]), p.kind(files[1]))
		}
	}
}

func TestPeersOfDifferentPoliciesAndCapacitiesWorkTogether(t *testing.T) {
	t.Parallel()
	peers := line(t, 6, "dht-fallback", "false")
	for i, own := range [][3]string{
		{"balanced", "guided", "64MiB"}, {"path", "high-degree", "1MiB"}, {"thermal:mu=100", "low-degree", "8MiB"},
		{"owner", "hybrid", "64MiB"}, {"adaptive:mean=0.99", "random:revisit=false", "1GiB"}, {"history", "guided", "4MiB"},
	} {
		peers[i].set("policy", own[0])
		peers[i].set("forward", own[1])
		peers[i].set("capacity", own[2])
	}
	f := peers[0].put(1, 2<<20)
	var decisions []string
	for _, hop := range peers[5].get(f).Trace {
		decisions = append(decisions, hop.Decision)
	}
	if got, held := strings.Join(decisions, " "), holders(t, peers, f); got != "kept declined kept no_room served" || !slices.Equal(held, []int{0, 2, 4, 5}) {
		t.Errorf("they decided %q, and %v hold it", got, held)
	}
}

func TestAWrongSpecChangesNothingAndListsTheChoices(t *testing.T) {
	t.Parallel()
	p := start(t)
	for key, choice := range map[string]string{"policy": "path-random:p=0..1", "forward": "high-degree:fade=0..1000"} {
		if _, err := p.Set(t.Context(), key, "best"); code(err) != control.Invalid || !strings.Contains(err.Error(), choice) {
			t.Errorf("%s: got %v", key, err)
		}
	}
	if s := p.status(); s.Policy != "balanced" || s.Forward != "guided" {
		t.Errorf("it runs %s with %s", s.Policy, s.Forward)
	}
}
