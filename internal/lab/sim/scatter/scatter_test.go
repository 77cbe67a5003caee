package scatter

import (
	"math"
	"slices"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestLossCountsTheTriplesThatHaveAllCopiesOfAPart(t *testing.T) {
	// Six peers make 20 triples. A pair lies in four of them, and four holders outlast any.
	sets := holderSets{{0, 1, 2}, {0, 1}, {3, 4, 5}, {1, 2, 3, 4}}
	if got := sets.loss(6); got != 5.0/20 {
		t.Errorf("the loss is %v, want 5 in 20", got)
	}
	if got := randomLoss(6, 2); math.Abs(got-39.0/400) > 1e-12 {
		t.Errorf("two random parts are lost with %v, want 39 in 400", got)
	}
}

// The pool has more peers than one sample, so the parts that are sent at once compare different ones.
func TestAFileStaysOnFewSetsOfPeers(t *testing.T) {
	e := Experiment{Peers: 40, Parts: 40, Capacity: 2000, Losses: 1, Runs: 1, Seed: 1}
	results, err := e.Run(t.Context(), 0.1)
	testkit.Check(t, err)
	for _, r := range results {
		if r.Sets > 2 || r.Holders < Copies || r.Loss != r.Sets/triples(e.Peers) {
			t.Errorf("want three copies of each part, on at most two sets of peers: %+v", r)
		}
	}
}

func TestASeedGivesTheSameFigures(t *testing.T) {
	e := Experiment{Peers: 8, Parts: 10, Capacity: 40, Losses: 1, Runs: 1, Seed: 1}
	first, err := e.Run(t.Context(), 0.7)
	testkit.Check(t, err)
	second, err := e.Run(t.Context(), 0.7)
	testkit.Check(t, err)
	if !slices.Equal(first, second) {
		t.Errorf("%+v, and then %+v", first, second)
	}
}

func TestAPoolWithoutRoomForTheFileIsRefused(t *testing.T) {
	testkit.Check(t, Defaults().Check(DefaultFills()))
	for _, fill := range []float64{-0.1, 0.9999, 1, math.NaN()} {
		if Defaults().Check([]float64{fill}) == nil {
			t.Errorf("--fill %v passes", fill)
		}
	}
}
