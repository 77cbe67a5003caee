package workload

import (
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func TestSearchesAndFaultsLeaveTheGetsAsTheyWere(t *testing.T) {
	testkit.Property(t, 50, func(r *rapid.T) {
		peers, plain := rapid.IntRange(2, 50).Draw(r, "peers"), Default()
		plain.Seed, plain.Gets, plain.Searches = rapid.Uint64().Draw(r, "seed"), rapid.IntRange(1, 200).Draw(r, "gets"), 0
		rough := plain
		rough.Searches, rough.Churn, rough.Partition = rapid.IntRange(0, 400).Draw(r, "searches"), 1, 0.5
		a, b := newScript(plain, peers), newScript(rough, peers)
		if len(b.requests) != rough.Gets+rough.Searches || len(slices.Compact(slices.Sorted(slices.Values(b.restarts)))) != peers || len(b.minority) == peers {
			r.Fatalf("%+v made %+v", rough, b)
		}
		gets := slices.DeleteFunc(b.requests, func(q request) bool { return q.word != "" })
		if !reflect.DeepEqual(a.requests, gets) || !reflect.DeepEqual(a.files, b.files) {
			r.Fatal("the gets or the files changed")
		}
	})
}

func TestDemandFollowsItsExponent(t *testing.T) {
	for _, exponent := range []float64{0, 0.8, 1, 2} {
		draw, rng, counts := zipf(10, exponent), rand.New(rand.NewPCG(1, 2)), [10]float64{}
		for range 100_000 {
			counts[draw(rng)]++
		}
		if got := math.Log(counts[0]/counts[9]) / math.Log(10); math.Abs(got-exponent) > 0.05 {
			t.Errorf("got an exponent of %.2f, want %g", got, exponent)
		}
	}
}

func TestAnAnswerMustHaveExactlyTheNames(t *testing.T) {
	a, b := control.Entry{Name: "a", CID: "1"}, control.Entry{Name: "b", CID: "2"}
	for name, entries := range map[string][]control.Entry{
		"right": {b, a}, "short": {a}, "repeated": {a, b, a}, "extra": {a, b, {Name: "c"}}, "stale": {a, {Name: "b", CID: "1"}},
	} {
		err := exactly(map[string]string{"a": "1", "b": "2"}, func(visit func([]control.Entry) error) error { return visit(entries) })
		if (err == nil) != (name == "right") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAResultCountsFailuresAndLosses(t *testing.T) {
	var r Result
	r.addRequests([]request{{}, {}, {}, {}, {}, {word: "ember"}}, []outcome{
		{foundBy: "local", latency: time.Millisecond},
		{foundBy: "walk", hops: 3, latency: 2 * time.Millisecond},
		{foundBy: "dht", latency: 9 * time.Millisecond},
		{err: errors.New("not found"), peer: 7},
		{err: errors.New("cut off"), split: true},
		{latency: time.Second},
	})
	want := Requests{
		Count: 5, Failed: 2, SuccessRate: 0.6, FailedInPartition: 1, Errors: []string{"peer 7: not found"}, P50: 2, P90: 9, P99: 9, Max: 9, Latencies: []float64{1, 2, 9},
	}
	if !reflect.DeepEqual(r.Gets, want) || r.Hops != 1.5 || r.Searches.Max != 1000 {
		t.Errorf("got %+v", r)
	}
	r.FilesLost, r.FilesShort = survey{kept: [][]int{{0, 1}, {0}, {}}}.durability(Spec{Files: 4, Copies: 2})
	if got := r.Trouble(); !slices.Equal(got, []string{"1 gets failed", "2 files were lost"}) || r.FilesShort != 1 {
		t.Errorf("got %q, and %d short", got, r.FilesShort)
	}
	r.weigh([]Peer{{Degree: 1, Reads: 2}, {Degree: 3, Reads: 5, Writes: 3}}, Peer.Load)
	if r.BusiestLoad != 8 || r.MeanLoad != 5 || r.Slope != 3 {
		t.Errorf("got %+v", r.Balance)
	}
}
