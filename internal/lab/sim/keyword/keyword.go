// Package keyword floods the daemon's keyword index with skewed queries on a
// simulated ring, and measures each peer's load. docs/reference/results-rings.md has the results.
package keyword

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"

	"peerd/internal/text"
)

// Variant is a way to spread the load.
type Variant string

// The variants: peerd's schemes added one by one, and two baselines.
const (
	None     Variant = "none"
	Active   Variant = "active"
	Pointers Variant = "active+pointers"
	All      Variant = "all"
	// PCache puts replicas on a home's predecessors, in proportion to popularity.
	PCache Variant = "pcache"
	// EAD puts a replica where the most queries pass, however near that is.
	EAD Variant = "ead"
)

// Variants lists them all.
func Variants() []Variant { return []Variant{None, Active, Pointers, All, PCache, EAD} }

// ParseVariant takes a name in either letter case.
func ParseVariant(typed string) (Variant, error) {
	v := Variant(strings.ToLower(text.Word(typed)))
	var names []string
	for _, known := range Variants() {
		names = append(names, string(known))
		if v == known {
			return v, nil
		}
	}
	return "", fmt.Errorf("unknown variant %q; choose from %s", typed, strings.Join(names, ", "))
}

// Config is an experiment.
type Config struct {
	Peers, Keywords, Queries int
	Zipf                     float64
	// Clustered draws requesters from a few peers that are adjacent on the ring.
	Clustered bool
	// Hot, Chain and Shed are the index's thresholds, in sub-queries a run.
	Hot, Chain, Shed float64
	// Replicas is how many PCache places; 0 means as many as Active does.
	Replicas int
	// Churn is the probability, at each query, that a peer crashes and another joins.
	Churn float64
	Runs  int
	Seed  uint64
}

// Defaults returns the set-up of Cao and Fujita's paper, but with uniform requesters.
func Defaults() Config {
	return Config{Peers: 1000, Keywords: 50, Queries: 20_000, Zipf: 0.8, Hot: 500, Chain: 80, Shed: 1000, Runs: 1, Seed: 1}
}

// Check names the first setting that is out of range.
func (c Config) Check() error {
	within := func(flag string, value, least, most float64) error {
		if value >= least && value <= most {
			return nil
		}
		return fmt.Errorf("--%s must be from %.10g to %.10g, not %.10g", flag, least, most, value)
	}
	return errors.Join(
		within("peers", float64(c.Peers), 2, 20_000), within("keywords", float64(c.Keywords), 1, 100_000),
		within("queries", float64(c.Queries), 100, 10_000_000), within("zipf", c.Zipf, 0, 10),
		within("hot", c.Hot, 1, 1e9), within("chain", c.Chain, 1, 1e9), within("shed", c.Shed, 1, 1e9),
		within("replicas", float64(c.Replicas), 0, 1e6), within("churn", c.Churn, 0, 0.01), within("runs", float64(c.Runs), 1, 1000),
	)
}

// Result is the mean of a variant's runs. A peer's load is the sub-queries that
// it answered, sent or forwarded in one run, after the warm-up.
type Result struct {
	Variant Variant `json:"variant"`
	// LoadCut and DeviationCut are shares of what [None] has.
	LoadCut      float64 `json:"load_cut"`
	Deviation    float64 `json:"deviation"`
	DeviationCut float64 `json:"deviation_cut"`
	MaxLoad      float64 `json:"max_load"`
	TotalLoad    float64 `json:"total_load"`
	// Replicas is the most that there were at the end of an interval of the run.
	Replicas float64 `json:"replicas"`
	// Failed counts the searches whose result was wrong or incomplete.
	Failed float64 `json:"failed"`
	// Loads has each peer's, in ascending order.
	Loads []float64 `json:"-"`
}

// Experiment runs variants of one Config, and none of them twice under one seed.
type Experiment struct {
	Config
	done map[trial]Result
}

type trial struct {
	variant Variant
	seed    uint64
}

// Run measures a variant, and whatever others it is measured against.
func (e *Experiment) Run(ctx context.Context, v Variant) (Result, error) {
	if err := e.Check(); err != nil {
		return Result{}, err
	}
	mean, runs := Result{Variant: v, Loads: make([]float64, e.Peers)}, float64(e.Runs)
	for i := range uint64(e.Runs) {
		base, err := e.try(ctx, trial{None, e.Seed + i})
		if err != nil {
			return Result{}, err
		}
		r, err := e.try(ctx, trial{v, e.Seed + i})
		if err != nil {
			return Result{}, err
		}
		mean.LoadCut += cut(r.TotalLoad, base.TotalLoad) / runs
		mean.DeviationCut += cut(r.Deviation, base.Deviation) / runs
		mean.Deviation += r.Deviation / runs
		mean.MaxLoad += r.MaxLoad / runs
		mean.TotalLoad += r.TotalLoad / runs
		mean.Replicas += r.Replicas / runs
		mean.Failed += r.Failed / runs
		for rank, load := range r.Loads {
			mean.Loads[rank] += load / runs
		}
	}
	return mean, nil
}

func cut(value, base float64) float64 { return (base - value) / math.Max(base, 1) }

func (e *Experiment) try(ctx context.Context, t trial) (Result, error) {
	if r, known := e.done[t]; known {
		return r, nil
	}
	cfg := e.Config
	if t.variant == PCache && cfg.Replicas == 0 {
		active, err := e.try(ctx, trial{Active, t.seed})
		if err != nil {
			return Result{}, err
		}
		cfg.Replicas = int(active.Replicas)
	}
	r, err := newWorld(cfg, t.variant, t.seed).measure(ctx)
	if err != nil {
		return Result{}, err
	}
	slices.Sort(r.Loads)
	mean, deviation := stat.PopMeanStdDev(r.Loads, nil)
	r.TotalLoad, r.Deviation, r.MaxLoad = math.Round(mean*float64(len(r.Loads))), deviation, slices.Max(r.Loads)
	if e.done == nil {
		e.done = map[trial]Result{}
	}
	e.done[t] = r
	return r, nil
}
