package ring

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// circle is some peers on the in-memory network. Package catalog tests the ring
// under faults, together with what is stored on it.
type circle struct {
	net     *memnet.Net
	rings   []*Ring
	crashes []func()
}

func newCircle(peers int) *circle {
	return &circle{net: memnet.New(peers, rand.New(rand.NewPCG(1, 2)))}
}

func (c *circle) add(cfg Config) *Ring {
	var crash func()
	cfg.Env, crash = c.net.Process(len(c.rings))
	r := New(cfg)
	c.net.Attach(len(c.rings), r.Handle)
	c.rings, c.crashes = append(c.rings, r), append(c.crashes, crash)
	return r
}

// crowded returns n peers, in order, whose positions differ only far into the key.
func crowded(n int) *circle {
	c := newCircle(n)
	c.add(Config{Position: "deep/folder/0000"}).Found()
	for i := 1; i < n; i++ {
		c.add(Config{Position: fmt.Sprintf("deep/folder/%04d", i)}).Meet(c.net.ID(0))
	}
	c.net.Run(3 * maxSweepPauseSteps * DefaultStep)
	return c
}

func (c *circle) locate(t *testing.T, from *Ring, key string) (owner Owner) {
	t.Helper()
	from.Locate(key, func(o Owner, _ bool) { owner = o })
	c.net.Run(DefaultStep)
	return owner
}

func TestFingersLiePowersOfTwoPeersAheadHoweverCrowded(t *testing.T) {
	const n = 100
	c := crowded(n)
	for i, r := range c.rings {
		if len(r.fingers) != bits.Len(n) {
			t.Fatalf("peer %d has %d fingers", i, len(r.fingers))
		}
		for level, finger := range r.fingers {
			if want := (i + 1<<level) % n; memnet.Number(finger.ID) != want {
				t.Fatalf("finger %d of peer %d is %d, want %d", level, i, memnet.Number(finger.ID), want)
			}
		}
		owner := c.locate(t, r, "deep/folder/0042/file")
		if most := bits.OnesCount(uint(42-i+n) % n); memnet.Number(owner.ID) != 42 || owner.Hops > most {
			t.Errorf("from peer %d: %d in %d hops, want 42 in at most %d", i, memnet.Number(owner.ID), owner.Hops, most)
		}
	}
	if owner := c.locate(t, c.rings[3], "a"); memnet.Number(owner.ID) != n-1 {
		t.Errorf("the keys before the first position belong to %d", memnet.Number(owner.ID))
	}
}

func TestARingIsRepairedAfterMoreCrashesInARowThanASideHolds(t *testing.T) {
	c := crowded(40)
	for _, crash := range c.crashes[10:20] {
		crash()
	}
	c.net.Run(20 * DefaultStep)
	if next, last := c.rings[9].Successors()[0], c.rings[20].Predecessors()[0]; next.ID != c.net.ID(20) || last.ID != c.net.ID(9) {
		t.Errorf("9 is followed by %d, and 20 follows %d", memnet.Number(next.ID), memnet.Number(last.ID))
	}
}

func TestANewcomerJoinsRightAfterItsNearestPeer(t *testing.T) {
	const n = 60
	c, places := newCircle(n), rand.New(rand.NewPCG(3, 4)).Perm(n)
	distance := func(a, b int) int { return max(places[a]-places[b], places[b]-places[a]) }
	c.net.Delay = func(from, to int) time.Duration { return time.Duration(distance(from, to)) * time.Millisecond }
	c.add(Config{}).Found()
	for i := 1; i < n; i++ {
		r := c.add(Config{})
		r.Meet(c.net.ID(0))
		c.net.Run(2 * DefaultStep)
		host := memnet.Number(r.Predecessors()[0].ID)
		for other := range i {
			if distance(i, other) < distance(i, host) {
				t.Fatalf("peer %d joined after one at distance %d, not %d", i, distance(i, host), distance(i, other))
			}
		}
	}
}

func TestANewcomerFindsItsSuccessorWithoutGoingRoundTheRing(t *testing.T) {
	const n = 100
	c := newCircle(n + 1)
	c.add(Config{}).Found()
	for i := 1; i < n; i++ {
		c.add(Config{JoinAnywhere: true}).Meet(c.net.ID(i / 2))
		c.net.Run(DefaultStep / 4)
	}
	c.net.Run(4 * DefaultStep)
	next, newcomer := c.rings[50].Successors()[0].ID, c.add(Config{JoinAnywhere: true})
	views := 0
	c.net.Observe = func(from, _ int, m *wire.Envelope) {
		if from == n && m.GetRing().GetView().GetAsk() {
			views++
		}
	}
	newcomer.Meet(c.net.ID(50))
	c.net.Run(DefaultStep / 8)
	if newcomer.Successors()[0].ID != next || views > 6 {
		t.Errorf("it asked for %d views, and is followed by %d", views, memnet.Number(newcomer.Successors()[0].ID))
	}
}

func TestRingsThatWereFoundedApartMergeThroughOneMeeting(t *testing.T) {
	const n = 30
	c := newCircle(n)
	for i := range n {
		if r := c.add(Config{Position: Hash(c.net.ID(i))}); i < 2 {
			r.Found()
		} else {
			r.Meet(c.net.ID(i % 2))
		}
	}
	c.net.Run(20 * DefaultStep)
	c.rings[4].Meet(c.net.ID(7))
	c.net.Run(20 * DefaultStep)
	slices.SortFunc(c.rings, func(a, b *Ring) int { return strings.Compare(a.self.Position, b.self.Position) })
	for i, r := range c.rings {
		if r.Successors()[0].ID != c.rings[(i+1)%n].self.ID {
			t.Fatalf("the peer of rank %d has the wrong successor", i)
		}
	}
}

func TestSpansBehaveAsSets(t *testing.T) {
	testkit.Property(t, 200, func(t *rapid.T) {
		key := rapid.StringMatching(`[a-h]?`)
		span := rapid.Custom(func(t *rapid.T) Span { return Span{key.Draw(t, "from"), key.Draw(t, "to")} })
		listA, listB := rapid.SliceOfN(span, 0, 4).Draw(t, "a"), rapid.SliceOfN(span, 0, 4).Draw(t, "b")
		a, b := Spans{}.With(listA...), Spans{}.With(listB...)
		for _, k := range append(strings.Split("abcdefgh", ""), "") {
			has := func(set Spans) bool { return slices.ContainsFunc(set, func(s Span) bool { return s.Has(k) }) }
			inA, inB := has(listA), has(listB)
			if has(a.With(b...)) != (inA || inB) || has(a.Without(b...)) != (inA && !inB) || has(a.Within(b)) != (inA && inB) {
				t.Fatalf("%q and %q go wrong at %q", a, b, k)
			}
		}
	})
}

func TestSearchesDoNotMultiplyWhenEveryAnswerIsLate(t *testing.T) {
	const n, steps = 40, 20
	c := crowded(n)
	finds := 0
	c.net.Observe = func(_, _ int, m *wire.Envelope) {
		if m.GetRing().GetFind() != nil {
			finds++
		}
	}
	// A hop gets the search in time, but its word of that comes after the beat.
	c.net.Delay = func(_, _ int) time.Duration { return DefaultStep / 6 }
	for range steps {
		for i, r := range c.rings {
			r.Locate(c.rings[(i+n-9)%n].self.Position, func(Owner, bool) {})
		}
		c.net.Run(DefaultStep)
	}
	c.net.Run(10 * DefaultStep)
	t.Logf("%d hops for each search", finds/(n*steps))
	if finds > 60*n*steps {
		t.Error("want at most 60")
	}
	c.net.Delay = nil
	c.net.Run(4 * DefaultStep)
	if owner := c.locate(t, c.rings[3], c.rings[30].self.Position); memnet.Number(owner.ID) != 30 {
		t.Errorf("afterwards a search ends at peer %d, want 30", memnet.Number(owner.ID))
	}
}

func TestAPeerMayStepAsideInTheMiddleOfASweep(t *testing.T) {
	c := crowded(40)
	r := c.rings[0]
	c.net.Observe = func(from, _ int, m *wire.Envelope) {
		if from == 0 && m.GetRing().GetFinger().GetLevel() == 3 && r.state == inside {
			c.net.After(0, func() {
				r.StepAside()
				r.copyView(c.net.ID(1)) // its answer comes before the finger's
			})
		}
	}
	c.net.Delay = func(from, _ int) time.Duration { return time.Duration(1+from) * time.Millisecond }
	r.Hurry()
	c.net.Run(2 * DefaultStep)
	if r.state != aside || r.sweeping {
		t.Errorf("state %d, still sweeping: %v", r.state, r.sweeping)
	}
}

func TestSurvivorsThatAreConnectedFindEachOther(t *testing.T) {
	c := crowded(40)
	first, second := c.rings[0], c.rings[19]
	if first.Knows(c.net.ID(19)) || second.Knows(c.net.ID(0)) {
		t.Fatal("they know each other from the start")
	}
	first.cfg.Connected = func() []protocol.PeerID { return []protocol.PeerID{c.net.ID(19)} }
	for i, crash := range c.crashes {
		if i != 0 && i != 19 {
			crash()
		}
	}
	c.net.Run(30 * DefaultStep)
	if !first.Knows(c.net.ID(19)) || !second.Knows(c.net.ID(0)) {
		t.Error("they are two rings")
	}
}

func TestALeavingPeerSaysGoodbyeToOneThatHasSteppedAside(t *testing.T) {
	c := crowded(4)
	c.rings[0].StepAside()
	c.net.Run(4 * DefaultStep)
	c.rings[1].cfg.Connected = func() []protocol.PeerID { return []protocol.PeerID{c.net.ID(0)} }
	c.rings[1].Leave()
	c.net.Run(2 * memnet.Latency)
	if c.rings[0].Knows(c.net.ID(1)) {
		t.Error("it has not heard")
	}
}

func TestASeedReplaysARunExactly(t *testing.T) {
	run := func(seed uint64) uint64 {
		const n = 40
		rng := rand.New(rand.NewPCG(seed, 2))
		c := &circle{net: memnet.New(n, rng)}
		c.net.Delay = func(int, int) time.Duration { return time.Duration(rng.IntN(20)-1) * time.Millisecond }
		fingerprint := c.net.Fingerprint()
		c.add(Config{}).Found()
		for i := 1; i < n; i++ {
			c.add(Config{KeyFingers: seed%2 == 1}).Meet(c.net.ID(rng.IntN(i)))
			c.net.Run(DefaultStep / 2)
		}
		for _, i := range rng.Perm(n)[:12] {
			[]func(){c.crashes[i], c.rings[i].Leave, c.rings[i].StepAside}[i%3]()
			c.net.Run(DefaultStep)
		}
		c.net.Run(100 * DefaultStep)
		return fingerprint()
	}
	var last uint64
	for seed := range uint64(4) {
		first, second := run(seed), run(seed)
		if first != second || first == last {
			t.Errorf("seed %d gave %x and then %x, and the seed before %x", seed, first, second, last)
		}
		last = first
	}
}
