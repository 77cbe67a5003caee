package policy

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

var everyReplication = []string{
	"balanced", "balanced:lambda=0,refer=0", "owner", "path", "path-random:0.3", "random",
	"adaptive:0.01", "adaptive:0.5", "adaptive:0.99", "inverse-degree:3",
	"thermal", "thermal:mu=-100,lambda=1000", "thermal:lambda=0", "thermal:load=access",
	"history:points,busy", "history:points,all", "history:degree,busy,0.2", "history:degree,all",
}

func chanceOf(r Replication, self Peer, neighbours []Peer) float64 {
	if r.chance == nil {
		return 0
	}
	return r.chance(self, neighbours)
}

func TestEachPolicyKeepsWithItsProbability(t *testing.T) {
	half := []Peer{{Storage: 0.4}, {Storage: 0.6}}
	for _, c := range []struct {
		spec   string
		self   Peer
		around []Peer
		want   float64
	}{
		{"owner", Peer{}, half, 0},
		{"path", Peer{Storage: 1}, half, 1},
		{"path-random:0.2", Peer{}, half, 0.2},
		{"adaptive:0.5", Peer{Storage: 0.3}, half, 0.7},
		{"adaptive:0.1", Peer{}, half, 1},
		{"adaptive:0.9", Peer{Storage: 1}, half, 0},
		{"inverse-degree:2", Peer{Degree: 8}, half, 0.25},
		{"inverse-degree:20", Peer{Degree: 8}, half, 1},
		// 1/2 + 1/2 tanh(k artanh D) is (1+D)^k / ((1+D)^k + (1-D)^k).
		{"thermal:lambda=1", Peer{Storage: 0.3}, half, 0.6},
		{"thermal:lambda=2", Peer{Storage: 1}, half, 0.1},
		{"thermal", Peer{Storage: 0.5}, half, 0.5},
		{"thermal:mu=0.5", Peer{Storage: 0.5}, half, 0.731},
		{"thermal:mu=0.5", Peer{Storage: 1}, nil, 0.731},
		{"thermal:mu=-100", Peer{}, []Peer{{Storage: 1}}, 1},
		{"thermal:mu=100", Peer{Storage: 1}, []Peer{{}}, 0},
		{"thermal:lambda=0", Peer{Storage: 1}, []Peer{{}}, 0.5},
		{"thermal:lambda=1,load=access", Peer{Storage: 1, Access: 2}, []Peer{{Access: 7}}, 0.75},
		{"balanced:lambda=2", Peer{Storage: 1}, half, 0.1},
		{"balanced", Peer{Storage: 1, Access: 9}, []Peer{{Storage: 1, Access: 1}}, 0.1},
		{"balanced", Peer{Storage: 1}, []Peer{{Storage: 1, Access: 9}}, 0.5},
		{"balanced", Peer{}, nil, 0.5},
	} {
		r, rng, kept := mustParse(t, ParseReplication, c.spec), seeded(1), 0.0
		const draws = 10000
		for range draws {
			if place, _ := r.Place(c.self, c.around, rng); place == Here {
				kept++
			}
		}
		if p := chanceOf(r, c.self, c.around); !(math.Abs(p-c.want) < 0.001) || math.Abs(kept/draws-c.want) > 0.015 {
			t.Errorf("%s on %+v: probability %v and share %v, want %v", c.spec, c.self, p, kept/draws, c.want)
		}
	}
}

func TestAdaptiveAveragesToItsMean(t *testing.T) {
	for _, want := range []float64{0.01, 0.1, 0.3, 0.49999, 0.5, 0.50001, 0.7, 0.99} {
		const slices = 5000
		keep, sum := adaptive(want), 0.0
		for i := range slices {
			sum += keep(Peer{Storage: (float64(i) + 0.5) / slices}, nil)
		}
		if got := sum / slices; !(math.Abs(got-want) < 1e-5) {
			t.Errorf("averages %v, want %v", got, want)
		}
	}
}

func TestHistoryPassesReplicasByItsGateAndWeights(t *testing.T) {
	around := []Peer{{Paths: 4, Points: 0, Degree: 8}, {Paths: 6, Points: 3, Degree: 2}}
	for _, c := range []struct {
		spec  string
		paths float64
		want  [3]float64 // the shares of the two neighbours, and of the peer itself
	}{
		{"history:points,busy", 5, [3]float64{0, 0, 1}},
		{"history:points,busy", 6, [3]float64{0.8, 0.2, 0}},
		{"history:points,all", 0, [3]float64{0.8, 0.2, 0}},
		{"history:degree,busy", 6, [3]float64{0.25, 0.75, 0}},
		{"history:degree,all,0.4", 0, [3]float64{0.1, 0.3, 0}},
	} {
		const draws = 10000
		r, rng := mustParse(t, ParseReplication, c.spec), seeded(1)
		var got [3]float64
		for range draws {
			switch place, i := r.Place(Peer{Paths: c.paths}, around, rng); place {
			case AtNeighbour:
				got[i] += 1.0 / draws
			case Here:
				got[2] += 1.0 / draws
			}
		}
		for i := range got {
			if math.Abs(got[i]-c.want[i]) > 0.015 {
				t.Errorf("%s on %v paths: shares %.3f, want %v", c.spec, c.paths, got, c.want)
				break
			}
		}
	}
}

func TestAnOfferIsDrawnForOnlyOnce(t *testing.T) {
	for spec, want := range map[string]bool{"history:p=0": true, "random": true, "path": true, "owner": false, "path-random:0": false} {
		if got := mustParse(t, ParseReplication, spec).Accept(Peer{}, nil, seeded(1)); got != want {
			t.Errorf("%s accepts: %v", spec, got)
		}
	}
}

func TestOnlyAFarBusierHolderRefersARead(t *testing.T) {
	around := []Peer{{Access: 0}, {Access: 50}, {Access: 2}}
	for _, c := range []struct {
		spec    string
		access  float64
		matches []int
		refers  bool
	}{
		{"balanced:refer=4", 41, []int{1, 2}, true},
		{"balanced:refer=4", 40, []int{1, 2}, false},
		{"balanced", 1e6, []int{1, 2}, true},
		{"balanced", 1e6, nil, false},
		{"balanced:refer=0", 1e6, []int{1, 2}, false},
		{"thermal", 1e6, []int{1, 2}, false},
	} {
		to, refers := mustParse(t, ParseReplication, c.spec).Refer(Peer{Access: c.access}, around, c.matches, seeded(1))
		if refers != c.refers || refers && to != 2 {
			t.Errorf("%+v: got neighbour %d, %v", c, to, refers)
		}
	}
}

// anyPeer covers all that gossip can tell.
var anyPeer = rapid.Custom(func(t *rapid.T) Peer {
	count := rapid.Float64Range(0, math.MaxFloat32)
	return Peer{
		Storage: rapid.Float64Range(0, 1).Draw(t, "storage"), Degree: rapid.IntRange(0, math.MaxInt32).Draw(t, "degree"),
		Access: count.Draw(t, "access"), Paths: count.Draw(t, "paths"), Points: count.Draw(t, "points"),
	}
})

func TestEveryPolicyDecidesSoundlyOnAnyGossip(t *testing.T) {
	testkit.Property(t, 200, func(t *rapid.T) {
		self, around := anyPeer.Draw(t, "self"), rapid.SliceOfN(anyPeer, 0, 6).Draw(t, "around")
		fuller := self
		fuller.Storage = rapid.Float64Range(self.Storage, 1).Draw(t, "fuller")
		for _, spec := range everyReplication {
			r := mustParse(t, ParseReplication, spec)
			p := chanceOf(r, self, around)
			if !(p >= 0 && p <= 1) {
				t.Fatalf("%s keeps with probability %v", spec, p)
			}
			if q := chanceOf(r, fuller, around); q > p+1e-12 {
				t.Fatalf("%s keeps more as it fills: %v, then %v", spec, p, q)
			}
			if place, i := r.Place(self, around, seeded(1)); place == AtNeighbour && (i < 0 || i >= len(around)) {
				t.Fatalf("%s chose neighbour %d of %d", spec, i, len(around))
			}
		}
	})
}
