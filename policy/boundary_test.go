package policy

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestEvenCutsLeaveLoadsWithinOneAndThenRest(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		loads, starts, total := make([]int, 2+rng.IntN(30)), []int{}, 0
		loads[rng.IntN(len(loads))] = 500 + rng.IntN(500)
		for i := range loads {
			loads[i] += rng.IntN(3) * rng.IntN(20)
			starts, total = append(starts, total), total+loads[i]
		}
		cuts, after := EvenCuts(loads), make([]int, len(loads))
		for i, cut := range cuts {
			next := cuts[(i+1)%len(cuts)]
			after[i] = (starts[next.Peer] + next.Rank - starts[cut.Peer] - cut.Rank + total) % total
			if cut.Rank >= loads[cut.Peer] {
				t.Fatalf("%v: cut %v is at no record", loads, cut)
			}
		}
		if cuts == nil || slices.Max(after)-slices.Min(after) > 1 || EvenCuts(after) != nil {
			t.Fatalf("%v became %v", loads, after)
		}
	}
}

func TestANearlyEvenOrEmptyRingIsLeftAlone(t *testing.T) {
	for _, loads := range [][]int{{0, 0}, {4, 0, 0, 0}, {120, 90, 90}, {7}} {
		if cuts := EvenCuts(loads); cuts != nil {
			t.Errorf("%v: got %v", loads, cuts)
		}
	}
}

func TestExcessComesDownToTheMeanAndKeepsOne(t *testing.T) {
	if got := []int{Excess(16, []int{4, 4}), Excess(4, []int{9}), Excess(3, []int{0, 0, 0}), Excess(0, nil)}; !slices.Equal(got, []int{8, 0, 2, 0}) {
		t.Errorf("got %v", got)
	}
}

func TestKeysAreFractionsOfATurn(t *testing.T) {
	for keys, want := range map[[2]string]string{{"a", "c"}: "b", {"a", "b"}: "a\x80", {"", ""}: "\x80", {"\xf0", "\x30"}: "\x10"} {
		if got := Midpoint(keys[0], keys[1]); got != want {
			t.Errorf("between %q: got %q", keys, got)
		}
	}
	if got, more := Doubling("\x10", "\x15"); got != "\x18" || !more {
		t.Errorf("got %q, %v", got, more)
	}
	if _, more := Doubling("\x10", "\x91"); more {
		t.Error("a doubling past half a turn")
	}
}
