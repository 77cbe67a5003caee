package policy

import (
	"math"
	"math/bits"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

var everyForwarding = []string{
	"guided", "guided:revisit=false", "random", "random:revisit=false", "high-degree", "low-degree",
	"high-degree:fade=4", "low-degree:fade=4,revisit=false", "hybrid:high=4,low=4", "hybrid:high=64", "hybrid:high=0,low=64",
}

func TestEachRuleWeighsNeighboursItsOwnWay(t *testing.T) {
	around := []Peer{{Degree: 1}, {Degree: 3}, {Degree: 6}}
	uniform, high, low := [3]float64{0.333, 0.333, 0.333}, [3]float64{0.1, 0.3, 0.6}, [3]float64{0.667, 0.222, 0.111}
	for _, c := range []struct {
		spec   string
		walker int
		at     Junction
		want   [3]float64
	}{
		{"random", 0, Junction{Seen: []int{0}, Matches: []int{1}}, uniform},
		{"high-degree", 63, Junction{Steps: 50}, high},
		{"low-degree", 63, Junction{}, low},
		{"high-degree:fade=4", 0, Junction{}, high},
		{"high-degree:fade=4", 0, Junction{Steps: 2}, [3]float64{0.217, 0.317, 0.467}},
		{"low-degree:fade=4", 0, Junction{Steps: 4}, uniform},
		{"hybrid:high=2,low=1", 1, Junction{}, high},
		{"hybrid:high=2,low=1", 2, Junction{}, low},
		{"hybrid:high=2,low=1", 3, Junction{}, uniform},
		{"random:revisit=false", 0, Junction{Seen: []int{0}}, [3]float64{0, 0.5, 0.5}},
		{"high-degree:revisit=false", 0, Junction{Seen: []int{2}}, [3]float64{0.25, 0.75, 0}},
		{"random:revisit=false", 0, Junction{Seen: []int{0, 1, 2}}, [3]float64{}},
		{"guided", 0, Junction{}, [3]float64{0, 0.286, 0.714}},
		{"guided", 0, Junction{Seen: []int{1, 2}}, [3]float64{1, 0, 0}},
		{"guided", 0, Junction{Matches: []int{0, 1}}, [3]float64{0.5, 0.5, 0}},
		{"guided", 0, Junction{Matches: []int{0, 1}, Seen: []int{0}}, [3]float64{0, 1, 0}},
		{"guided", 1, Junction{Seen: []int{0, 1, 2}}, uniform},
		{"guided", 2, Junction{Seen: []int{0, 1, 2}}, [3]float64{}},
		{"guided:revisit=false", 0, Junction{Seen: []int{0, 1, 2}}, [3]float64{}},
	} {
		const draws = 10000
		rule, rng := mustParse(t, ParseForwarding, c.spec), seeded(1)
		c.at.Neighbours = around
		var got [3]float64
		for range draws {
			moves, _ := rule.Route(c.at, 1<<c.walker, rng)
			for _, move := range moves {
				got[move.Neighbour] += 1.0 / draws
			}
		}
		for i := range got {
			if math.Abs(got[i]-c.want[i]) > 0.015 {
				t.Errorf("%+v: shares %.3f", c, got)
				break
			}
		}
	}
}

func TestGuidedSendsOneWalkerToTheQuietestMatch(t *testing.T) {
	at := Junction{Neighbours: []Peer{{Access: 0}, {Access: 9}, {Access: 3}}, Matches: []int{1, 2}}
	moves, waiting := mustParse(t, ParseForwarding, "guided").Route(at, 0b11100, seeded(1))
	if !slices.Equal(moves, []Move{{2, 0b100}}) || waiting != 0b11000 {
		t.Errorf("moves %v, with %b waiting", moves, waiting)
	}
}

func TestRoutingNeitherMakesNorLosesWalkers(t *testing.T) {
	testkit.Property(t, 300, func(t *rapid.T) {
		at := Junction{Neighbours: rapid.SliceOfN(anyPeer, 1, 8).Draw(t, "around"), Steps: rapid.IntRange(0, 9).Draw(t, "steps")}
		some := rapid.SliceOfDistinct(rapid.IntRange(0, len(at.Neighbours)-1), rapid.ID)
		at.Seen, at.Matches = some.Draw(t, "seen"), some.Draw(t, "matches")
		walkers := rapid.Uint64().Draw(t, "walkers")
		for _, spec := range everyForwarding {
			rule := mustParse(t, ParseForwarding, spec)
			moves, routed := rule.Route(at, walkers, seeded(walkers))
			if routed != 0 && len(moves) == 0 {
				t.Fatalf("%s leaves walkers waiting for no move", spec)
			}
			used := make([]bool, len(at.Neighbours))
			for _, move := range moves {
				if move.Walkers == 0 || move.Walkers&routed != 0 || used[move.Neighbour] || rule.noRevisit && slices.Contains(at.Seen, move.Neighbour) {
					t.Fatalf("%s made the moves %v", spec, moves)
				}
				routed, used[move.Neighbour] = routed|move.Walkers, true
			}
			mayEnd := rule.UsesSeen() && len(at.Seen) == len(at.Neighbours)
			if routed&^walkers != 0 || routed != walkers && !mayEnd {
				t.Fatalf("%s routed %d walkers of %d", spec, bits.OnesCount64(routed), bits.OnesCount64(walkers))
			}
		}
	})
}
