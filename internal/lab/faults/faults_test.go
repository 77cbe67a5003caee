package faults

import (
	"bytes"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestEveryPromiseHoldsUnderFaults(t *testing.T) {
	runs := testkit.Size(150, 10_000)
	if testing.Short() {
		runs = 10
	}
	var total Counts
	testkit.Check(t, RunMany(t.Context(), Defaults(), 1, runs, func(r Result) bool {
		if r.Violation != nil {
			t.Errorf("seed %d: %v", r.Seed, r.Violation)
		}
		total.Add(r.Counts)
		return true
	}))
	t.Logf("%d seeds: %+v", runs, total)
	// Runs in which nothing is acknowledged or answered would pass every check.
	if min(total.Faults, total.Puts, total.Removals, total.Gets, total.Listings, total.VersionLists) < 3*runs || min(total.Restores, total.Pruned) < runs/4 {
		t.Errorf("%d seeds put too little to the test: %+v", runs, total)
	}
	if min(total.SplitPuts, total.Interrupted) < runs || min(total.Unpins, total.PoolFull) < runs/20 {
		t.Errorf("%d seeds put too few files in parts to the test: %+v", runs, total)
	}
}

func TestWithoutFaultsEveryCommandGivesADefiniteAnswer(t *testing.T) {
	cfg := Defaults()
	cfg.Faults = nil
	for seed := range uint64(3) {
		if r := Run(t.Context(), cfg, seed); r.Violation != nil || r.Unsure > 0 || r.Faults > 0 {
			t.Errorf("%+v; %v", r, r.Violation)
		}
	}
}

func TestASeedReplaysEveryMessageAndWrite(t *testing.T) {
	cfg := Defaults()
	cfg.Digest = true
	traced := func(seed uint64) (Result, []byte) {
		var trace bytes.Buffer
		cfg.Trace = &trace
		return Run(t.Context(), cfg, seed), trace.Bytes()
	}
	digests := map[uint64]bool{}
	for seed := range uint64(testkit.Size(8, 300)) {
		first, firstTrace := traced(seed)
		second, secondTrace := traced(seed)
		cfg.Trace = nil
		untraced := Run(t.Context(), cfg, seed)
		if first.Digest != second.Digest || first.Digest != untraced.Digest || !bytes.Equal(firstTrace, secondTrace) {
			t.Errorf("seed %d: %+v, then %+v, and without a trace %+v", seed, first, second, untraced)
		}
		if digests[first.Digest] {
			t.Errorf("seed %d has the digest of another", seed)
		}
		digests[first.Digest] = true
	}
}

func BenchmarkRun(b *testing.B) {
	for seed := uint64(1); b.Loop(); seed++ {
		Run(b.Context(), Defaults(), seed)
	}
}
