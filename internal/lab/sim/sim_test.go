package sim

import (
	"context"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/internal/lab/topology"
	"peerd/protocol/walk"
)

func tiny(s Scenario) Config {
	cfg := Defaults(s)
	cfg.Peers, cfg.Files, cfg.Copies, cfg.Searches = 100, 20, 2, 300
	return cfg
}

func TestTheSameSeedGivesTheSameResult(t *testing.T) {
	cfg := tiny(History)
	cfg.Zipf, cfg.Churn, cfg.SizeSpread, cfg.CapacitySpread, cfg.Capacity, cfg.GossipDelay = 1, 0.1, 1, 1, 4, time.Second
	for _, spec := range []string{"balanced", "random", "history"} {
		first, next := measure(t, cfg, spec), cfg
		next.Seed++
		if !reflect.DeepEqual(first, measure(t, cfg, spec)) || reflect.DeepEqual(first, measure(t, next, spec)) {
			t.Errorf("%s does not follow its seed", spec)
		}
	}
}

func TestRunsAreAveragedOverSuccessiveSeeds(t *testing.T) {
	first, second, both := tiny(Thermal), tiny(Thermal), tiny(Thermal)
	second.Seed, both.Runs = 2, 2
	a, b, m := measure(t, first, "path"), measure(t, second, "path"), measure(t, both, "path")
	if m.Writes != (a.Writes+b.Writes)/2 || m.Hops != (a.Hops+b.Hops)/2 || m.Spread[2] != (a.Spread[2]+b.Spread[2])/2 {
		t.Errorf("%+v is not the mean of %+v and %+v", m, a, b)
	}
}

func TestEverySettingHasAnEffect(t *testing.T) {
	base := tiny(History)
	base.Capacity = 3
	plain := measure(t, base, "balanced")
	for name, change := range map[string]func(*Config){
		"zipf": func(c *Config) { c.Zipf = 1 }, "churn": func(c *Config) { c.Churn = 0.1 },
		"sizes": func(c *Config) { c.SizeSpread = 1 }, "capacities": func(c *Config) { c.CapacitySpread = 1 },
		"delay": func(c *Config) { c.GossipDelay = time.Second }, "full": func(c *Config) { c.Full = true },
		"lru": func(c *Config) { c.LRU = true }, "walkers": func(c *Config) { c.Walkers = 1 }, "ttl": func(c *Config) { c.TTL = 1 },
	} {
		cfg := base
		change(&cfg)
		if reflect.DeepEqual(plain, measure(t, cfg, "balanced")) {
			t.Errorf("%s changed nothing", name)
		}
	}
}

func TestEverySweepParsesAndHistoryHasThePapersRows(t *testing.T) {
	for s, want := range map[Scenario]int{History: 18, Thermal: 0, Forwarding: 1} {
		published := 0
		for _, spec := range s.Sweep() {
			v, err := s.Variant(spec, "")
			testkit.Check(t, err)
			if s.published(v) != (Published{}) {
				published++
			}
		}
		if published != want {
			t.Errorf("%s: %d rows have a paper's figures, want %d", s, published, want)
		}
	}
}

func TestProgressRisesToOne(t *testing.T) {
	cfg := tiny(Thermal)
	cfg.Runs, cfg.Searches = 3, 1200
	var shares []float64
	_, err := Run(t.Context(), cfg, Variant{}, func(share float64) { shares = append(shares, share) })
	testkit.Check(t, err)
	if len(shares) < cfg.Runs || !slices.IsSorted(shares) || shares[len(shares)-1] != 1 {
		t.Errorf("got %v", shares)
	}
}

func TestACancelledRunEnds(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := Run(ctx, tiny(History), Variant{}, func(float64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestAMisleadingSetUpIsPointedOut(t *testing.T) {
	crowded, preloaded := Defaults(History), Defaults(Thermal)
	crowded.Peers, preloaded.Peers = 25, 500
	if !strings.Contains(crowded.Caution(), "2.0 times") || !strings.Contains(preloaded.Caution(), "0.05") || Defaults(Thermal).Caution() != "" {
		t.Errorf("got %q and %q", crowded.Caution(), preloaded.Caution())
	}
}

func TestTheSlopeIsThatOfALineThroughEveryPeer(t *testing.T) {
	// The peers are (1, 0), (1, 2), (2, 1) and (4, 9).
	degrees := []Degree{{Degree: 1, Peers: 2, Reads: 2}, {Degree: 2, Peers: 1, Reads: 1}, {Degree: 4, Peers: 1, Reads: 9}}
	if got := slope(degrees, func(d Degree) int { return d.Reads }); math.Abs(got-16.0/6) > 1e-9 {
		t.Errorf("got %v", got)
	}
}

func TestAScriptIsCountedExactly(t *testing.T) {
	v, err := History.Variant("path", "guided")
	testkit.Check(t, err)
	script := Script{
		Graph: topology.Line(3), Capacity: 2, Settings: walk.Settings{Replication: v.Replication, Forwarding: v.Forwarding, Walkers: 1, TTL: 9},
		Pins: []PeerFile{{2, 0}, {2, 1}, {1, 2}},
		// Peer 0 reads file 0 again before file 2 needs room; nobody has file 3.
		Searches: []PeerFile{{0, 0}, {0, 1}, {0, 0}, {0, 2}, {0, 0}, {0, 3}},
	}
	for lru, want := range map[bool]Totals{true: {Hits: 5, Hops: 1, Writes: 5}, false: {Hits: 5, Hops: 1.4, Writes: 7}} {
		script.LRU = lru
		if got, err := Replay(script, 1); err != nil || got != want {
			t.Errorf("lru=%v: got %+v, %v", lru, got, err)
		}
	}
	script.Searches = []PeerFile{{3, 0}}
	if _, err := Replay(script, 1); err == nil {
		t.Error("a search from a peer that does not exist was run")
	}
}

func TestStoresKeepTheirBooksInAnySetUp(t *testing.T) {
	testkit.Property(t, 60, func(t *rapid.T) {
		cfg := tiny(History)
		cfg.Peers, cfg.Capacity, cfg.Searches = rapid.IntRange(2, 40).Draw(t, "peers"), rapid.IntRange(1, 8).Draw(t, "capacity"), 60
		cfg.SizeSpread, cfg.CapacitySpread = rapid.Float64Range(0, 3).Draw(t, "sizes"), rapid.Float64Range(0, 3).Draw(t, "capacities")
		cfg.Churn, cfg.Full, cfg.LRU = rapid.Float64Range(0, 1).Draw(t, "churn"), rapid.Bool().Draw(t, "full"), rapid.Bool().Draw(t, "lru")
		v, err := History.Variant(rapid.SampledFrom([]string{"balanced", "path", "random", "history"}).Draw(t, "policy"), "")
		if err != nil {
			t.Fatal(err)
		}
		r := newRun(cfg, v, rapid.Uint64().Draw(t, "seed"))
		for n := range cfg.Searches {
			r.step(n)
		}
		r.net.Drain()
		total := 0.0
		for i := range r.peers {
			p, used := &r.peers[i], int64(0)
			for _, h := range p.files {
				used += h.size
			}
			total += p.Load()
			if used != p.used || used > p.capacity || p.away || p.gossip.Self().Degree != len(r.graph[i]) {
				t.Fatalf("peer %d holds %d: %+v", i, used, p)
			}
		}
		result := r.measure()
		if math.Abs(total-r.totalLoad) > 1e-6 || slices.ContainsFunc(result.figures(0), func(x *float64) bool { return math.IsNaN(*x) }) {
			t.Fatalf("the loads add up to %v, not %v: %+v", total, r.totalLoad, result)
		}
	})
}
