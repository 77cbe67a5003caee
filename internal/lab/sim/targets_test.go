package sim

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
	"peerd/internal/lab/topology"
)

// These are quick, one-seed versions of the findings in docs/reference/results.md. With
// PEERD_LONG=1 the defaults' targets are means of five seeds, and the whole of
// the paper's table is checked.

var long = testkit.Long()

// full is a scenario as its paper has it.
func full(s Scenario) Config {
	cfg := Defaults(s)
	if long {
		cfg.Runs = 5
	}
	return cfg
}

func measure(t testing.TB, cfg Config, spec string) Result {
	t.Helper()
	v, err := cfg.Scenario.Variant(spec, "")
	testkit.Check(t, err)
	r, err := Run(t.Context(), cfg, v, nil)
	testkit.Check(t, err)
	return r
}

// small is a scenario on a tenth of its peers.
func small(s Scenario) Config {
	cfg := Defaults(s)
	cfg.Peers, cfg.Copies, cfg.Searches = 1000, 4, 3000
	return cfg
}

func TestTheDefaultsMeetTheirTargets(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	if r := measure(t, full(History), "balanced"); r.Forward != "guided" || r.Slope > 0.75 || r.Hops > 2.3 || r.Writes > 66000 || r.HitRatio < 0.999 {
		t.Errorf("%s: slope %v, hops %v, writes %v, hit ratio %v", r.Forward, r.Slope, r.Hops, r.Writes, r.HitRatio)
	}
	cfg := full(Thermal)
	cfg.Searches = 18000
	if r := measure(t, cfg, "balanced"); r.Spread[1] > 0.06 {
		t.Errorf("spread %v", r.Spread)
	}
}

func TestThePapersTableReproduces(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	off := func(ours, paper float64) float64 { return math.Abs(ours/paper - 1) }
	for _, row := range historyTable {
		if !long && row.spec != "history:by=degree,gate=busy,p=1" {
			continue
		}
		t.Run(row.spec, func(t *testing.T) {
			t.Parallel()
			r := measure(t, full(History), row.spec)
			if off(r.Slope, row.slope) > 0.25 || off(r.Writes, row.writes) > 0.25 || off(r.Hops, row.hops) > 0.15 {
				t.Errorf("slope %v, hops %v, writes %v; the paper has %+v", r.Slope, r.Hops, r.Writes, row)
			}
		})
	}
}

func TestThermalTradesHopsForAnEvenSpread(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	cfg := Defaults(Thermal)
	cfg.Peers, cfg.Files, cfg.Searches = 2000, 50, 3500
	low, mid, high := measure(t, cfg, "thermal:lambda=1"), measure(t, cfg, "thermal:lambda=5"), measure(t, cfg, "thermal:mu=-0.5,lambda=20")
	if low.Spread[1] <= mid.Spread[1] || mid.Spread[1] <= high.Spread[1] || low.HopsAt[1] >= mid.HopsAt[1] || mid.HopsAt[1] >= high.HopsAt[1] {
		t.Errorf("spreads %v, %v, %v; hops %v, %v, %v", low.Spread, mid.Spread, high.Spread, low.HopsAt, mid.HopsAt, high.HopsAt)
	}
	for _, rival := range []string{"adaptive:mean=0.1", "path-random:p=0.1"} {
		if r := measure(t, cfg, rival); high.Spread[1] >= r.Spread[1]/2 {
			t.Errorf("%s has a spread of %v, and thermal %v", rival, r.Spread[1], high.Spread[1])
		}
	}
}

func TestHighDegreeSavesHopsAndLowDegreeEvensReplicas(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	cfg := small(Forwarding)
	cfg.Copies = 10
	random, high, low := measure(t, cfg, "random"), measure(t, cfg, "high-degree"), measure(t, cfg, "low-degree")
	if high.Hops > 0.9*random.Hops {
		t.Errorf("high-degree takes %v hops, and random %v", high.Hops, random.Hops)
	}
	if low.ReplicaVariation >= random.ReplicaVariation || low.HighReplicas/low.LowReplicas >= random.HighReplicas/random.LowReplicas {
		t.Errorf("low-degree: %v, %+v; random: %v, %+v", low.ReplicaVariation, low.Groups, random.ReplicaVariation, random.Groups)
	}
}

func TestTheDefaultsKeepTheirLead(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	for name, change := range map[string]func(*testing.T, *Config){
		"zipf":        func(_ *testing.T, c *Config) { c.Zipf = 1 },
		"churn":       func(_ *testing.T, c *Config) { c.Churn = 0.05 },
		"late gossip": func(_ *testing.T, c *Config) { c.GossipDelay = time.Second },
		"full caches": func(_ *testing.T, c *Config) { c.Full = true },
		"gnutella":    useGnutella,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cfg := small(History)
			change(t, &cfg)
			ours := measure(t, cfg, "balanced")
			for _, spec := range []string{"thermal", "path"} {
				r := measure(t, cfg, spec)
				if ours.Slope >= r.Slope || ours.Hops >= r.Hops || ours.Writes >= r.Writes || ours.HitRatio < r.HitRatio {
					t.Errorf("against %s: slope %.2f to %.2f, hops %.2f to %.2f, writes %v to %v, hit ratio %v to %v",
						spec, ours.Slope, r.Slope, ours.Hops, r.Hops, ours.Writes, r.Writes, ours.HitRatio, r.HitRatio)
				}
			}
		})
	}
}

// useGnutella runs a few files, in stores to match.
func useGnutella(t *testing.T, c *Config) {
	graph, err := topology.ParseEdgeList(testkit.Gnutella(t))
	testkit.Check(t, err)
	c.Files, c.Copies, c.Capacity, c.Searches = 5, 10, 4, 2000
	c.Topology = func(int, *rand.Rand) topology.Graph { return graph }
}
