package node_test

import (
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

const walkerMessages = "peerd_walker_messages_total"

// fork is a network in which the centre has three neighbours: the requester, a
// leaf, and a hub of degree 9. Neither the requester nor the centre has room
// for a file, so every get is a new search.
type fork struct {
	t                            *testing.T
	centre, requester, leaf, hub *peer
}

// forkSearches keeps the chance of missing a bound below one in a million.
const forkSearches = 100

func newFork(t *testing.T) fork {
	links := [][2]int{{0, 1}, {0, 2}, {0, 3}}
	for i := 4; i < 12; i++ {
		links = append(links, [2]int{3, i})
	}
	peers := graph(t, 12, links, "dht-fallback", "false", "policy", "owner", "walkers", "1", "capacity", "1MiB")
	return fork{t: t, centre: peers[0], requester: peers[1], leaf: peers[2], hub: peers[3]}
}

// try has the centre forward by a rule. It returns how many searches the hub
// served, and how many messages with walkers the searching peer sent.
func (f fork) try(spec string, from *peer, wanted file) (toHub, sent int) {
	f.t.Helper()
	f.centre.set("forward", spec)
	before := from.metric(walkerMessages)
	for range forkSearches {
		trace := from.get(wanted).Trace
		if len(trace) == 0 {
			f.t.Fatal("the get needed no search")
		}
		if trace[len(trace)-1].ID == f.hub.id {
			toHub++
		}
	}
	return toHub, int(from.metric(walkerMessages) - before)
}

func TestEachForwardingRuleStepsItsOwnWay(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	f := newFork(t)
	const size = 8 << 10
	everywhere := f.requester.put(3, size)
	for _, p := range []*peer{f.leaf, f.hub} {
		p.put(3, size)
	}
	onLeaf, onBoth := f.leaf.put(1, size), f.hub.put(2, size)
	f.leaf.put(2, size)
	f.leaf.put(5, 512<<10) // a link keeps order, so its filter is known once this load is
	f.centre.awaitGossip(f.leaf, func(n control.Peer) bool { return n.Load > 0.4 })
	f.centre.set("capacity", "4KiB")
	f.requester.set("capacity", "12KiB")

	if f.try("guided", f.requester, onLeaf); f.hub.metric(walkerMessages) > 0 {
		t.Error("a guided walker went to the hub, though the leaf's filter had the file")
	}
	// The hub's share is 0.9, 0.5 or 0.1.
	high, even, low := [2]int{73, 100}, [2]int{26, 74}, [2]int{0, 27}
	sent := map[string]int{}
	for spec, want := range map[string][2]int{
		"random": even, "high-degree": high, "low-degree": low, "low-degree:revisit=false": low,
		"high-degree:fade=1": even, "low-degree:fade=1": even, "hybrid:high=1,low=0": high,
	} {
		var got int
		if got, sent[spec] = f.try(spec, f.requester, onBoth); got < want[0] || got > want[1] {
			t.Errorf("%s: the hub served %d, want %d to %d", spec, got, want[0], want[1])
		}
	}
	// A walker that comes back to the requester is sent again: 1.9 times in all, on average.
	if with, without := sent["low-degree"], sent["low-degree:revisit=false"]; with < 125 || without >= 125 {
		t.Errorf("the requester sent %d messages with revisits, and %d without", with, without)
	}
	// Two walkers part ways 87 times in 100 under opposite rules, and at most 55 under either alone.
	f.centre.set("walkers", "2")
	if _, sent := f.try("hybrid:high=1,low=1", f.centre, everywhere); sent < forkSearches+68 {
		t.Errorf("hybrid sent its two walkers in %d messages", sent)
	}
}
