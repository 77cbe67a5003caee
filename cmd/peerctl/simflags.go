package main

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"peerd/internal/lab/sim"
	"peerd/internal/lab/topology"
)

// simOptions holds the flags of one scenario.
type simOptions struct {
	sim.Config
	only                           []string
	fixed, topology, eviction, svg string
}

func (o *simOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	f.StringArrayVar(&o.only, "only", nil, "run this `SPEC`, not the paper's whole sweep; repeatable")
	graph := "glp"
	if o.Scenario == sim.Forwarding {
		graph = "ba"
		f.StringVar(&o.fixed, "policy", "path", "the replication `SPEC` of every variant")
	} else {
		f.StringVar(&o.fixed, "forward", "", "the forwarding `SPEC` of every variant (default: guided for balanced, otherwise random)")
	}
	f.IntVar(&o.Runs, "runs", o.Runs, "average `N` runs")
	f.Uint64Var(&o.Seed, "seed", o.Seed, "the first run's seed `S`")
	f.StringVar(&o.svg, "svg", "", "write a plot to `FILE`")
	f.StringVar(&o.topology, "topology", graph, "glp, ba, random, or a `FILE` with two peer numbers a line")
	f.IntVar(&o.Peers, "peers", o.Peers, "`N` peers in a generated topology")
	f.IntVar(&o.Files, "files", o.Files, "`N` files")
	f.IntVar(&o.Copies, "copies", o.Copies, "`N` peers pin each file at the start")
	f.IntVar(&o.Searches, "searches", o.Searches, "`N` searches, 50 to a simulated second")
	f.IntVar(&o.Capacity, "capacity", o.Capacity, "a peer has room for `N` files; 0 is unlimited")
	f.IntVar(&o.Walkers, "walkers", o.Walkers, "`N` walkers a search")
	f.IntVar(&o.TTL, "ttl", o.TTL, "at most `N` steps a walker")
	f.StringVar(&o.eviction, "eviction", "fifo", "the `ORDER` of eviction: fifo as in the papers, or lru as in the daemon")
	f.Float64Var(&o.Zipf, "zipf", 0, "ask for the i-th file in proportion to 1/i^`A`; 0 is uniform")
	f.Float64Var(&o.SizeSpread, "size-spread", 0, "make file sizes log-normal, with this `SIGMA`")
	f.Float64Var(&o.CapacitySpread, "capacity-spread", 0, "make capacities log-normal, with this `SIGMA`")
	f.Float64Var(&o.Churn, "churn", 0, "at each search, with probability `P`, a peer loses its cache and leaves for 1,000 searches")
	f.DurationVar(&o.GossipDelay, "gossip-delay", 0, "gossip arrives this `DURATION` late")
	f.BoolVar(&o.Full, "full", false, "start with every cache full")
}

// resolve checks every flag, so that no mistake shows only after a long run.
func (o *simOptions) resolve(f *pflag.FlagSet) ([]sim.Variant, error) {
	order := strings.ToLower(o.eviction)
	o.LRU = order == "lru"
	if !o.LRU && order != "fifo" {
		return nil, fmt.Errorf("--eviction must be fifo or lru, not %q", o.eviction)
	}
	if err := checkPlotPath(o.svg); err != nil {
		return nil, fmt.Errorf("--svg: %w", err)
	}
	if err := o.resolveTopology(f.Changed("peers")); err != nil {
		return nil, err
	}
	specs := o.only
	if len(specs) == 0 {
		specs = o.Scenario.Sweep()
	}
	variants := make([]sim.Variant, len(specs))
	for i, spec := range specs {
		var err error
		variants[i], err = o.Scenario.Variant(spec, o.fixed)
		if err != nil {
			return nil, err
		}
	}
	return variants, o.Check()
}

func checkPlotPath(path string) error {
	if path == "" {
		return nil
	}
	if info, err := os.Stat(filepath.Dir(path)); err != nil || !info.IsDir() {
		return fmt.Errorf("there is no folder %s", filepath.Dir(path))
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return fmt.Errorf("%s is a folder; name a file, such as plot.svg", path)
	}
	if ext := filepath.Ext(path); ext != "" && !strings.EqualFold(ext, ".svg") {
		return fmt.Errorf("the plot is SVG, not %s; name a file that ends in .svg", ext)
	}
	return nil
}

func (o *simOptions) resolveTopology(peersGiven bool) error {
	generate, unknown := topology.Named(strings.ToLower(o.topology))
	o.Topology = generate
	if unknown == nil {
		return nil
	}
	raw, err := os.ReadFile(o.topology)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w, or name a file that exists", unknown)
	case err != nil:
		return fmt.Errorf("--topology: %w", err)
	case peersGiven:
		return errors.New("an edge list sets the number of peers; leave --peers out")
	}
	graph, err := topology.ParseEdgeList(raw)
	if err != nil {
		return fmt.Errorf("edge list %s: %w", o.topology, err)
	}
	note("read %s and %s", count(len(graph), "peer"), count(len(graph.Links()), "link"))
	if parts := graph.Parts(); parts > 1 {
		note("no link joins its %d parts, so some searches cannot hit", parts)
	}
	o.Peers, o.Topology = len(graph), func(int, *rand.Rand) topology.Graph { return graph }
	return nil
}
