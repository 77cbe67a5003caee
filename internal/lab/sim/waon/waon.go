// Package waon is the simulator's ring scenario: the daemon's own ring and
// catalog on a square lattice, beside Chord and the rules of the Waon paper.
package waon

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"peerd/internal/text"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
)

// Variant is one row of the experiment.
type Variant struct {
	Name string
	// hashed gives names and peers their places by hash.
	hashed  bool
	ring    ring.Config
	holders int
}

// The papers keep each record on one peer.
var variants = []Variant{
	{Name: "chord", hashed: true, ring: ring.Config{KeyFingers: true, FingersOnly: true}, holders: 1},
	{Name: "chord-balanced", ring: ring.Config{Balance: ring.Predecessors, KeyFingers: true, FingersOnly: true, JoinAnywhere: true}, holders: 1},
	{Name: "waon-random-join", ring: ring.Config{Balance: ring.Predecessors, JoinAnywhere: true}, holders: 1},
	{Name: "waon", ring: ring.Config{Balance: ring.Predecessors}, holders: 1},
	{Name: "default", ring: ring.Config{Balance: ring.Quantiles}, holders: catalog.DefaultHolders},
	// A stronger baseline than the paper's, run only on request: Chord that also
	// routes through the seven peers on each side.
	{Name: "chord-sides", hashed: true, ring: ring.Config{KeyFingers: true}, holders: 1},
}

// Variants returns the variants of these names, or the usual ones if there are none.
func Variants(names ...string) ([]Variant, error) {
	if len(names) == 0 {
		return slices.Clone(variants[:len(variants)-1]), nil
	}
	var known []string
	for _, v := range variants {
		known = append(known, v.Name)
	}
	chosen := make([]Variant, len(names))
	for i, typed := range names {
		name := strings.ToLower(text.Word(typed))
		j := slices.Index(known, name)
		if j < 0 {
			return nil, fmt.Errorf("unknown variant %q; did you mean %q? The variants are %s", typed, text.Nearest(name, known), strings.Join(known, ", "))
		}
		chosen[i] = variants[j]
	}
	return chosen, nil
}

// Config describes the experiment. Start from [Defaults].
type Config struct {
	// Peers fill a square lattice row by row.
	Peers, Names int
	// Steps is the most that the ring gets to come to rest.
	Steps int
	// Churn is the share of the peers that is replaced in each of ChurnSteps
	// steps, after the ring has come to rest.
	Churn      float64
	ChurnSteps int
	// Runs is how many runs are averaged, with seeds from Seed up.
	Runs int
	Seed uint64
}

// Defaults returns the paper's set-up.
func Defaults() Config {
	return Config{Peers: 1024, Names: 10240, Steps: 20_000, ChurnSteps: 200, Runs: 1, Seed: 1}
}

// Check names the first setting that is out of range.
func (c Config) Check() error {
	return cmp.Or(
		within("peers", c.Peers, 2, 10_000), within("names", c.Names, 1, 1_000_000), within("steps", c.Steps, 1, 1_000_000),
		within("churn", c.Churn, 0, 0.1), within("churn steps", c.ChurnSteps, 2, 10_000), within("runs", c.Runs, 1, 1000),
	)
}

func within[T cmp.Ordered](name string, value, low, high T) error {
	if value >= low && value <= high {
		return nil
	}
	return fmt.Errorf("%s must be from %v to %v, not %v", name, low, high, value)
}

// Result is what was measured for one variant, as the mean of its runs.
type Result struct {
	Variant string `json:"variant"`
	// Variance and MaxOverMean describe the records per peer. Under churn they
	// are means over its second half.
	Variance    float64 `json:"variance"`
	MaxOverMean float64 `json:"max_over_mean"`
	// RestVariance and RestMaxOverMean, like all figures below but the last, are
	// taken when the ring has come to rest, before any churn.
	RestVariance    float64 `json:"rest_variance"`
	RestMaxOverMean float64 `json:"rest_max_over_mean"`
	// MessageVariance is that of the messages that a peer receives in a step of
	// full maintenance in which every peer makes one search.
	MessageVariance float64 `json:"message_variance"`
	// Steps counts from the insert to the last move, and Moved the changes of
	// owner meanwhile. Rested is false if records still moved at the step limit.
	Steps  float64 `json:"steps"`
	Moved  float64 `json:"moved"`
	Rested bool    `json:"rested"`
	// Hops and SearchCost are for the way to the owner of a random name from a
	// random peer. A cost is in lattice distance.
	Hops       float64 `json:"hops"`
	SearchCost float64 `json:"search_cost"`
	// MaintenanceCost is that of a peer's round of maintenance as the paper has it: a
	// ping to each of the peers on its sides, and an update of every finger.
	// IdleCost is what it spends on those in a step when left to its own schedule.
	MaintenanceCost float64 `json:"maintenance_cost"`
	IdleCost        float64 `json:"idle_cost"`
	// Missing counts the names that a listing lacks at the end.
	Missing float64 `json:"missing"`

	// Course has the first run's variance after each step, and Messages what
	// each of its peers received, most first.
	Course, Messages []float64 `json:"-"`
}

func (r *Result) figures() []*float64 {
	return []*float64{
		&r.Variance, &r.MaxOverMean, &r.RestVariance, &r.RestMaxOverMean, &r.MessageVariance,
		&r.Steps, &r.Moved, &r.Hops, &r.SearchCost, &r.MaintenanceCost, &r.IdleCost, &r.Missing,
	}
}

// Run measures one variant. Progress, if not nil, is told each step's number.
func Run(ctx context.Context, cfg Config, v Variant, progress func(step int)) (mean Result, err error) {
	if err := cfg.Check(); err != nil {
		return mean, err
	}
	mean = Result{Variant: v.Name, Rested: true}
	for i := range cfg.Runs {
		w := newWorld(ctx, cfg, v, cfg.Seed+uint64(i))
		w.progress = progress
		r, err := w.experiment()
		if err != nil {
			return mean, fmt.Errorf("%s: %w", v.Name, err)
		}
		mean.Rested = mean.Rested && r.Rested
		if i == 0 {
			mean.Course, mean.Messages = r.Course, r.Messages
		}
		for j, sum := range mean.figures() {
			*sum += *r.figures()[j] / float64(cfg.Runs)
		}
	}
	return mean, nil
}
