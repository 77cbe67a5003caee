package keyword

import (
	"context"
	"math"
	"slices"
	"sort"
	"strings"
	"time"

	"peerd/protocol/index"
	"peerd/protocol/wire"
)

const (
	queryGap = 20 * time.Millisecond
	// A query ends after each keyword with stopChance, and after maxLength.
	stopChance = 0.4
	maxLength  = 10
	// A clustered requester's rank on the ring has a Pareto distribution.
	paretoShape, paretoScale = 2, 10
	// The index acts runIntervals times a run, and has warmIntervals before it is measured.
	runIntervals  = 4
	warmIntervals = 12
)

func (w *world) runTime() time.Duration { return time.Duration(w.cfg.Queries) * queryGap }

// zipf returns the running sums of the keywords' popularity; the last is 1.
func zipf(keywords int, exponent float64) []float64 {
	sums, total := make([]float64, keywords), 0.0
	for k := range sums {
		total += math.Pow(float64(k+1), -exponent)
		sums[k] = total
	}
	for k := range sums {
		sums[k] /= total
	}
	return sums
}

func (w *world) measure(ctx context.Context) (Result, error) {
	if err := w.form(ctx); err != nil {
		return Result{}, err
	}
	warm := warmIntervals
	if w.variant == None || w.variant == PCache {
		warm = 1 // they do not adapt
	}
	measured := w.workload // the same queries, however long the warm-up
	w.workload = w.places
	for range warm {
		if err := w.interval(ctx); err != nil {
			return Result{}, err
		}
	}
	w.workload, w.failed = measured, 0
	var r Result
	for _, p := range w.peers {
		r.Loads = append(r.Loads, -float64(p.load()))
	}
	for range runIntervals {
		if err := w.interval(ctx); err != nil {
			return Result{}, err
		}
		replicas := 0
		for _, p := range w.peers {
			replicas += p.Stats().Replicas
		}
		r.Replicas = max(r.Replicas, float64(replicas))
	}
	for i, p := range w.peers {
		r.Loads[i] += float64(p.load())
	}
	r.Failed = float64(w.failed)
	return r, nil
}

func (w *world) interval(ctx context.Context) error {
	if w.variant == PCache {
		w.holdOnPredecessors()
	}
	for range w.cfg.Queries / runIntervals {
		if err := ctx.Err(); err != nil {
			return err
		}
		if w.cfg.Churn > 0 && w.workload.Float64() < w.cfg.Churn {
			if err := w.replace(w.workload.IntN(len(w.peers))); err != nil {
				return err
			}
		}
		if err := w.query(w.requester()); err != nil {
			return err
		}
		w.net.Run(queryGap)
	}
	return nil
}

func (w *world) requester() *peer {
	if !w.cfg.Clustered {
		return w.peers[w.workload.IntN(len(w.peers))]
	}
	rank := paretoScale * math.Pow(1-w.workload.Float64(), -1.0/paretoShape)
	return w.peers[int(rank)%len(w.peers)]
}

// query searches for each keyword by itself, since the paper counts a
// sub-query also for one that a query has twice.
func (w *world) query(p *peer) error {
	for range maxLength {
		text := word(sort.SearchFloat64s(w.demand, w.workload.Float64()))
		_, err := p.Search(index.Query{Text: text}, func(r index.Result) {
			foundJustIt := len(r.Records) == 1 && r.Records[0].GetName() == text
			if !r.Whole || !foundJustIt {
				w.failed++
			}
		})
		if err != nil || w.workload.Float64() < stopChance {
			return err
		}
	}
	return nil
}

// holdOnPredecessors is PCache, with true popularity given to it for nothing.
func (w *world) holdOnPredecessors() {
	inOrder := slices.SortedFunc(slices.Values(w.peers), func(a, b *peer) int { return strings.Compare(a.position(), b.position()) })
	n, placed := len(inOrder), 0
	for k, share := range w.demand {
		entries, _ := index.Entries(nil, &wire.Record{Name: word(k)}, nil) // it fails only in signing
		home := sort.Search(n, func(i int) bool { return inOrder[i].position() > string(entries[0].GetPrefix()) }) - 1
		count := int(math.Round(share*float64(w.cfg.Replicas))) - placed
		for back := 1; back <= min(count, n-1); back++ {
			inOrder[(home-back+2*n)%n].Hold(word(k))
		}
		placed += count
	}
}
