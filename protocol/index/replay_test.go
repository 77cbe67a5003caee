package index

import (
	"fmt"
	"testing"
)

// runEverything floods a ring that loses messages and peers, so that replicas,
// pointers, shedding and changes all come into play.
func runEverything(t *testing.T, seed uint64) (fingerprint uint64) {
	w := newWorld(t, seed, 40, DefaultSettings())
	sum := w.net.Fingerprint()
	w.loss, w.jitter = 0.01, 4
	for word := range 3 {
		w.put(numbered(fmt.Sprintf("word%d/file %%d", word), 10)...)
	}
	stop := w.flood(80, func() string { return fmt.Sprintf("word%d word%d", w.rng.IntN(3), w.rng.IntN(2)) }, func(Result) {})
	w.net.Run(8 * step)
	w.put("word0/word1/new")
	w.stop(w.home("word0"))
	w.add()
	w.net.Run(6 * step)
	stop()
	w.net.Run(30 * step)
	taken, pointed := w.sum(func(s Stats) int { return s.Taken }), w.sum(func(s Stats) int { return s.Pointed })
	if taken == 0 || pointed == 0 {
		t.Fatalf("the run made %d replicas and %d pointers", taken, pointed)
	}
	return sum()
}

func TestASeedReplaysARunExactly(t *testing.T) {
	var last uint64
	for seed := range uint64(2) {
		first, second := runEverything(t, seed), runEverything(t, seed)
		if first != second || first == last {
			t.Errorf("seed %d gave %x and then %x, and the seed before %x", seed, first, second, last)
		}
		last = first
	}
}
