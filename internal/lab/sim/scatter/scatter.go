// Package scatter measures on how many sets of peers the parts of one file lie, and
// so how likely it is that a few failures at once lose that file.
//
// Every peer runs the daemon's own [copies.Machine]. Only the disks and the transfers are models.
package scatter

import (
	"context"
	"fmt"
	"math"
	"slices"
)

// Copies is how many each part has, and also how many peers fail at once.
const Copies = 3

// Experiment describes some runs. In each, other files fill the pool to some share, one
// file is put in parts, and then its holders are lost one at a time and replaced by empty peers.
type Experiment struct {
	Peers int
	// Parts is the size of the file, and Capacity that of a peer, in parts.
	Parts, Capacity int
	// Losses is how many holders are lost.
	Losses int
	Runs   int
	Seed   uint64
}

// Defaults returns the settings of `peerctl sim parts`.
func Defaults() Experiment {
	return Experiment{Peers: 100, Parts: 100, Capacity: 2000, Losses: 5, Runs: 1, Seed: 1}
}

// DefaultFills has a pool that is half full, and one that is nearly full.
func DefaultFills() []float64 { return []float64{0.5, 0.95} }

// Check says what is wrong with the settings, for pools that other files fill to some shares.
func (e Experiment) Check(fills []float64) error {
	for _, setting := range []struct {
		flag               string
		value, least, most int
	}{
		{"peers", e.Peers, Copies + 1, 300},
		{"parts", e.Parts, 1, 10_000},
		{"capacity", e.Capacity, 10, 1_000_000},
		{"losses", e.Losses, 0, 100},
		{"runs", e.Runs, 1, 1000},
	} {
		if setting.value < setting.least || setting.value > setting.most {
			return fmt.Errorf("--%s must be from %d to %d, not %d", setting.flag, setting.least, setting.most, setting.value)
		}
	}
	for _, fill := range fills {
		if !(fill >= 0 && fill < 1) { // so also if it is not a number
			return fmt.Errorf("--fill must be at least 0 and below 1, not %v", fill)
		}
		if free := (1 - fill) * float64(e.Peers*e.Capacity); free < float64(Copies*e.Parts) {
			return fmt.Errorf("--fill %v leaves room for %.0f parts, and the file's copies need %d", fill, free, Copies*e.Parts)
		}
	}
	return nil
}

// Stage is a moment at which the file is looked at.
type Stage string

// The stages, in order.
const (
	// AfterPut is when the put is acknowledged.
	AfterPut Stage = "put"
	// AtRest is once copies no longer drift to emptier peers.
	AtRest Stage = "at-rest"
	// Repaired is at rest again, after the last of the losses.
	Repaired Stage = "repaired"
)

// Result is the mean of the runs at one stage.
type Result struct {
	Fill  float64 `json:"fill"`
	Stage Stage   `json:"stage"`
	// Holders counts the peers that have any part, and Sets the distinct sets of one part's holders.
	Holders float64 `json:"holders"`
	Sets    float64 `json:"sets"`
	// Loss is the share of all triples of peers whose failure loses a part. RandomLoss is
	// what that is expected to be if each part goes to three peers that are drawn at random.
	Loss       float64 `json:"loss"`
	RandomLoss float64 `json:"random_loss"`
}

// Run returns a result for each stage. The settings must pass [Experiment.Check].
func (e Experiment) Run(ctx context.Context, fill float64) ([]Result, error) {
	results := []Result{{Stage: AfterPut}, {Stage: AtRest}, {Stage: Repaired}}
	for run := range uint64(e.Runs) {
		stages, err := e.runOne(ctx, fill, e.Seed+run)
		if err != nil {
			return nil, fmt.Errorf("seed %d: %w", e.Seed+run, err)
		}
		for i, sets := range stages {
			results[i].Holders += float64(len(sets.holders()))
			results[i].Sets += float64(len(sets))
			results[i].Loss += sets.loss(e.Peers)
		}
	}
	for i := range results {
		r, runs := &results[i], float64(e.Runs)
		r.Holders, r.Sets, r.Loss = r.Holders/runs, r.Sets/runs, r.Loss/runs
		r.Fill, r.RandomLoss = fill, randomLoss(e.Peers, e.Parts)
	}
	return results, nil
}

func (e Experiment) runOne(ctx context.Context, fill float64, seed uint64) (stages []holderSets, err error) {
	w, err := newWorld(ctx, e, seed)
	if err != nil {
		return nil, err
	}
	if err := w.fill(fill); err != nil {
		return nil, err
	}
	parts, err := w.put(e.Parts, partSize)
	if err != nil {
		return nil, err
	}
	stages = append(stages, w.holderSets(parts))
	if err := w.rest(); err != nil {
		return nil, err
	}
	stages = append(stages, w.holderSets(parts))
	for range e.Losses {
		holders := w.holderSets(parts).holders()
		if err := w.replace(holders[w.rng.IntN(len(holders))]); err != nil {
			return nil, err
		}
	}
	return append(stages, w.holderSets(parts)), nil
}

// holderSets has the distinct sets of peers that hold some part. Peers are numbered from 0.
type holderSets [][]int

func (sets holderSets) holders() []int {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(sets...))))
}

// loss goes through all triples of peers, and returns the share that have all copies of some part.
func (sets holderSets) loss(peers int) float64 {
	fatal := 0
	for a := range peers {
		for b := range a {
			for c := range b {
				survives := func(holder int) bool { return holder != a && holder != b && holder != c }
				if slices.ContainsFunc(sets, func(set []int) bool { return !slices.ContainsFunc(set, survives) }) {
					fatal++
				}
			}
		}
	}
	return float64(fatal) / triples(peers)
}

func triples(peers int) float64 { return float64(peers*(peers-1)*(peers-2)) / 6 }

// randomLoss follows from each part lying on the three that fail with a chance of one in all triples.
func randomLoss(peers, parts int) float64 { return 1 - math.Pow(1-1/triples(peers), float64(parts)) }
