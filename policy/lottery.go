package policy

import (
	"math/rand/v2"
	"sort"
)

// lottery draws indexes by weight. It holds the running sums of the weights.
type lottery []float64

// newLottery takes weights over.
func newLottery(weights []float64) lottery {
	for i := 1; i < len(weights); i++ {
		weights[i] += weights[i-1]
	}
	return weights
}

func (l lottery) total() float64 {
	if len(l) == 0 {
		return 0
	}
	return l[len(l)-1]
}

// draw returns false if no weight is positive.
func (l lottery) draw(rng *rand.Rand) (int, bool) {
	if l.total() == 0 {
		return 0, false
	}
	return sort.SearchFloat64s(l, (1-rng.Float64())*l.total()), true
}

// quietest returns the candidate with the fewest accesses, drawing among equals.
func quietest(neighbours []Peer, candidates []int, rng *rand.Rand) int {
	best, equals := candidates[0], 1
	for _, i := range candidates[1:] {
		switch access := neighbours[i].Access; {
		case access < neighbours[best].Access:
			best, equals = i, 1
		case access == neighbours[best].Access:
			equals++
			if rng.IntN(equals) == 0 {
				best = i
			}
		}
	}
	return best
}
