package workload

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
)

// minSize keeps any two files distinct.
const minSize = 16

// keywords are what names are made of, the most popular first.
var keywords = []string{
	"harbour", "glacier", "meadow", "lantern", "orchard", "canyon", "thunder", "pebble", "willow", "compass",
	"falcon", "saffron", "tundra", "quartz", "bamboo", "volcano", "nectar", "dolphin", "juniper", "ember",
}

// script is a workload made out in full.
type script struct {
	files    []file
	requests []request
	// restarts lists peers in their order, and minority those that a partition cuts off.
	restarts, minority []int
}

type file struct {
	publisher int
	size      int64
	words     [2]string
}

// request is a search if it has a word, and otherwise a get.
type request struct {
	peer, file int
	word       string
}

// newScript draws each part from a stream of its own, so that adding searches
// or faults leaves the gets as they were.
func newScript(s Spec, peers int) (sc script) {
	stream := func(n uint64) *rand.Rand { return rand.New(rand.NewPCG(s.Seed, n)) }
	rng, word := stream(1), zipf(len(keywords), s.Zipf)
	for range s.Files {
		size := float64(s.Size) * math.Exp(s.SizeSpread*rng.NormFloat64()-s.SizeSpread*s.SizeSpread/2)
		sc.files = append(sc.files, file{rng.IntN(peers), max(minSize, int64(size)), [2]string{keywords[word(rng)], keywords[word(rng)]}})
	}
	gets, searches, demand := stream(2), stream(3), zipf(s.Files, s.Zipf)
	for i := range s.Gets {
		sc.requests = append(sc.requests, request{peer: gets.IntN(peers), file: demand(gets)})
		for range (i+1)*s.Searches/s.Gets - i*s.Searches/s.Gets {
			sc.requests = append(sc.requests, request{peer: searches.IntN(peers), word: keywords[word(searches)]})
		}
	}
	sc.restarts = stream(4).Perm(peers)[:share(s.Churn, peers)]
	sc.minority = stream(5).Perm(peers)[:share(s.Partition, peers)]
	slices.Sort(sc.minority)
	return sc
}

// share is at least one peer unless none is asked for.
func share(part float64, peers int) int {
	if part == 0 {
		return 0
	}
	return max(1, int(math.Round(part*float64(peers))))
}

// zipf draws i below n in proportion to 1/(i+1)^exponent. The standard
// library's needs an exponent above 1.
func zipf(n int, exponent float64) func(*rand.Rand) int {
	sums, sum := make([]float64, n), 0.0
	for i := range sums {
		sum += math.Pow(float64(i+1), -exponent)
		sums[i] = sum
	}
	return func(rng *rand.Rand) int { return sort.SearchFloat64s(sums, rng.Float64()*sum) }
}

// content differs from run to run, so that no run finds another's replicas.
func (sc script) content(run string, i int) io.Reader {
	return io.LimitReader(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, run, "/", i))), sc.files[i].size)
}

func (sc script) name(run string, i int) string {
	return fmt.Sprintf("%s/%s-%s-%05d", run, sc.files[i].words[0], sc.files[i].words[1], i)
}
