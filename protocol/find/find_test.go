package find

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

const (
	file   protocol.Key = "file"
	folder protocol.Key = "folder"
	// tick is how often a download that waits calls Seek.
	tick = 50 * time.Millisecond
)

// sizes is a store of files by their size. Small ones hold their own key.
type sizes map[protocol.Key]int64

func (sizes) Load() float64                 { return 0 }
func (sizes) Keys() []protocol.Key          { return nil }
func (sizes) Keep(walk.File) bool           { return false }
func (s sizes) Holds(key protocol.Key) bool { return s[key] > 0 }

func (s sizes) Read(key protocol.Key) (int64, []byte, bool) {
	if s[key] > wire.MaxInlineBytes {
		return s[key], nil, true
	}
	return s[key], []byte(key), s.Holds(key)
}

// measured is a transport that knows its round trip.
type measured struct {
	protocol.Transport
	rtt time.Duration
}

func (m measured) RTT(protocol.PeerID) time.Duration { return m.rtt }

// line is a chain of peers. Peer 0 downloads, and line plays its DHT and its download.
type line struct {
	*memnet.Net
	rtt    time.Duration
	stores []sizes
	cfg    Config
	began  time.Time

	dhtOff    bool
	providers []protocol.PeerID
	lookups   []time.Duration // when each began
	cancelled int
	loseHits  bool
	forged    bool // the content of hits
	claims    int
	searches  []time.Duration

	added     []protocol.PeerID
	firstAdd  time.Duration
	delivered bool
}

func newLine(peers int, rtt time.Duration, seed uint64) *line {
	l := &line{Net: memnet.New(peers, rand.New(rand.NewPCG(seed, 0))), rtt: rtt}
	l.Delay = func(int, int) time.Duration { return rtt / 2 }
	replication, _ := policy.ParseReplication("owner")
	forwarding, _ := policy.ParseForwarding("guided")
	gossips := make([]*gossip.Gossip, peers)
	for i := range peers {
		env, store := l.Env(i), sizes{}
		env.Net = measured{env.Net, rtt}
		gossips[i] = gossip.New(env, store)
		w := walk.New(walk.Config{
			Env: env, Gossip: gossips[i], Store: store,
			Settings: walk.Settings{Replication: replication, Forwarding: forwarding, Walkers: 16, TTL: 100},
		})
		l.Attach(i, func(from protocol.PeerID, m *wire.Envelope) {
			if m.GetHit() == nil || !l.loseHits {
				gossips[i].Handle(from, m)
				w.Handle(from, m)
			}
		})
		l.stores = append(l.stores, store)
		if i == 0 {
			l.cfg = Config{Env: env, Gossip: gossips[0], Walk: w, DHT: l}
			continue
		}
		gossips[i].Up(l.ID(i - 1))
		gossips[i-1].Up(l.ID(i))
	}
	l.Drain()
	l.began = l.Now()
	queries := map[uint64]bool{}
	l.Observe = func(from, _ int, m *wire.Envelope) {
		if w := m.GetWalkers(); w != nil && !queries[w.GetQuery()] {
			queries[w.GetQuery()] = true
			l.searches = append(l.searches, l.elapsed())
		}
		if from == 0 && m.GetClaim() != nil {
			l.claims++
		}
	}
	return l
}

func (l *line) elapsed() time.Duration { return l.Now().Sub(l.began) }
func (l *line) Enabled() bool          { return !l.dhtOff }
func (l *line) Empty() bool            { return len(l.stores) == 1 }

// Providers answers in one round trip, which is as fast as a DHT can be.
func (l *line) Providers(_ protocol.Key, found func(protocol.PeerID), done func()) (cancel func()) {
	l.lookups = append(l.lookups, l.elapsed())
	l.After(l.rtt, func() {
		for _, id := range l.providers {
			found(id)
		}
		done()
	})
	return func() { l.cancelled++ }
}

func (l *line) Add(h walk.Holder) {
	if len(l.added) == 0 {
		l.firstAdd = l.elapsed()
	}
	l.added = append(l.added, h.ID)
}

func (l *line) Deliver(walk.File) bool {
	l.delivered = !l.forged
	return l.delivered
}

func (l *line) Started() bool { return l.delivered }

// giveLast puts a file on the far end of the line, and announces it.
func (l *line) giveLast(key protocol.Key, size int64) protocol.PeerID {
	last := len(l.stores) - 1
	l.stores[last][key] = size
	if key == file {
		l.providers = append(l.providers, l.ID(last))
	}
	return l.ID(last)
}

// get seeks as a download does, until it has a source or limit has passed.
func (l *line) get(r Request, limit time.Duration) *Finder {
	r.Key, r.Download = file, l
	f := New(l.cfg, r)
	for len(l.added) == 0 && !l.delivered && l.elapsed() < limit {
		f.Seek()
		l.Run(tick)
	}
	return f
}

func TestWalkersGetTheirChanceOnSlowLinks(t *testing.T) {
	testkit.Property(t, 300, func(t *rapid.T) {
		rtt := time.Duration(rapid.IntRange(1, 300).Draw(t, "rtt in ms")) * time.Millisecond
		farthest := 6
		if headStartTrips*rtt > maxHeadStart { // the cap gives up the last steps, so that the DHT is not kept waiting
			farthest = 4
		}
		hops := rapid.IntRange(1, farthest).Draw(t, "hops")
		l := newLine(hops+1, rtt, rapid.Uint64().Draw(t, "seed"))
		holder := l.giveLast(file, 100)
		got := l.get(Request{}, time.Minute).Result()
		if got.By != ByWalk || got.Holder != holder || len(got.Trail) != hops-1 || !l.delivered {
			t.Fatalf("found as %+v; delivered: %v", got, l.delivered)
		}
		if len(l.lookups) > 0 || len(l.searches) != 1 || l.claims != 1 {
			t.Fatalf("look-ups at %v, searches at %v, %d claims", l.lookups, l.searches, l.claims)
		}
	})
}

func TestTheDHTIsAskedAfterAHeadStartThatFollowsTheRoundTrip(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		peers              int
		rtt, timeout, want time.Duration
	}{
		"a local network":       {3, ms, 0, 400 * ms},
		"a region":              {3, 16 * ms, 0, 400 * ms},
		"a continent":           {3, 50 * ms, 0, 1200 * ms},
		"a satellite":           {3, 600 * ms, 0, 4000 * ms},
		"an impatient caller":   {3, 600 * ms, 2000 * ms, 1000 * ms},
		"nobody to send out to": {1, 50 * ms, 0, 0},
	} {
		l, provider := newLine(c.peers, c.rtt, 1), protocol.PeerID("beyond the walkers")
		l.providers = []protocol.PeerID{l.ID(0), provider}
		f := l.get(Request{Timeout: c.timeout}, time.Minute)
		if len(l.lookups) == 0 || l.lookups[0] != c.want || f.Slack() != max(c.want-400*ms, 0) {
			t.Errorf("%s: look-ups at %v with a slack of %v, want the first at %v", name, l.lookups, f.Slack(), c.want)
		}
		if f.Result().By != ByDHT || !slices.Equal(l.added, []protocol.PeerID{provider}) {
			t.Errorf("%s: found %q as %+v", name, l.added, f.Result())
		}
	}
}

func TestAMissIsSoughtEverLessOftenAndGivenUpOnlyAfterTheDHT(t *testing.T) {
	l := newLine(3, time.Millisecond, 1)
	if l.get(Request{}, 300*time.Millisecond).GiveUp() {
		t.Error("it gave up before asking the DHT")
	}
	l = newLine(3, time.Millisecond, 1)
	f := l.get(Request{}, 12*time.Second)
	if want := []time.Duration{0, time.Second, 3 * time.Second, 7 * time.Second, 11 * time.Second}; !slices.Equal(l.searches, want) {
		t.Errorf("searches at %v, want %v", l.searches, want)
	}
	if !f.GiveUp() || f.Result().By != "" {
		t.Errorf("it does not give up, with %+v", f.Result())
	}
}

func TestALostHitIsAwaitedWithNoSecondClaim(t *testing.T) {
	l := newLine(3, time.Millisecond, 1)
	l.dhtOff, l.loseHits = true, true
	holder := l.giveLast(file, 100)
	f := l.get(Request{}, time.Minute)
	if l.firstAdd < hitWait || l.added[0] != holder || len(l.searches) != 1 {
		t.Errorf("%q were added at %v, after searches at %v", l.added, l.firstAdd, l.searches)
	}
	f.Seek() // as if the holder did not deliver
	l.Drain()
	if len(l.searches) != 2 || l.claims != 1 || len(l.lookups) > 0 {
		t.Errorf("searches at %v, %d claims, look-ups at %v", l.searches, l.claims, l.lookups)
	}
}

func TestAHolderIsUsedWhenItsHitHasFalseContent(t *testing.T) {
	l := newLine(2, time.Millisecond, 1)
	l.forged = true
	holder := l.giveLast(file, 100)
	l.get(Request{}, time.Minute)
	if l.firstAdd > tick || l.added[0] != holder {
		t.Errorf("%q were added at %v", l.added, l.firstAdd)
	}
}

func TestOnlyALargeFileAsksTheDHTForMoreSources(t *testing.T) {
	for size, want := range map[int64]int{ManySourcesFrom - 1: 0, ManySourcesFrom: 1} {
		l := newLine(2, time.Millisecond, 1)
		l.giveLast(file, size)
		l.providers = nil
		f := l.get(Request{}, time.Minute)
		if len(l.lookups) != want || f.Result().By != ByWalk {
			t.Errorf("%d bytes: look-ups at %v, found as %+v", size, l.lookups, f.Result())
		}
	}
}

func TestAFileInsideAFolderIsFoundAtTheFoldersHolder(t *testing.T) {
	l := newLine(3, time.Millisecond, 1)
	holder := l.giveLast(folder, 100)
	answers := [][]protocol.Key{nil, {folder}} // the rings know of it only when asked again
	l.cfg.Folders = func(_ protocol.Key, done func([]protocol.Key)) func() {
		answer := answers[0]
		answers = answers[1:]
		l.After(l.rtt, func() { done(answer) })
		return func() {}
	}
	got := l.get(Request{}, time.Minute).Result()
	if got.By != ByWalk || got.Holder != holder || l.claims != 0 {
		t.Errorf("found as %+v, with %d claims", got, l.claims)
	}
}

func TestAClosedFinderTellsItsDownloadNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := newLine(rapid.IntRange(1, 9).Draw(t, "peers"), 100*time.Millisecond, 1)
		l.loseHits = rapid.Bool().Draw(t, "lose hits")
		l.giveLast(file, rapid.SampledFrom([]int64{100, ManySourcesFrom}).Draw(t, "size"))
		f := l.get(Request{}, tick*time.Duration(rapid.IntRange(0, 100).Draw(t, "ticks")))
		asking := f.cancelLookup != nil
		f.Close()
		added, delivered, lookups := len(l.added), l.delivered, len(l.lookups)
		f.Seek()
		l.Drain()
		if len(l.added) != added || l.delivered != delivered || len(l.lookups) != lookups || asking != (l.cancelled == 1) {
			t.Fatalf("afterwards: added %q, look-ups at %v, %d cancelled", l.added[added:], l.lookups[lookups:], l.cancelled)
		}
	})
}
