package topology

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

// isSimple reports whether g keeps the promises of [Graph].
func isSimple(g Graph) bool {
	for a, neighbours := range g {
		for i, b := range neighbours {
			if a == b || slices.Index(neighbours, b) != i || !slices.Contains(g[b], a) {
				return false
			}
		}
	}
	return true
}

func TestPartsCountsWhatNoLinkJoins(t *testing.T) {
	if parts := (Graph{{2}, {3}, {0}, {1, 4}, {3}, nil}).Parts(); parts != 3 {
		t.Errorf("got %d", parts)
	}
}

func generate(t interface{ Fatal(...any) }, name string, peers int, seed uint64) Graph {
	generator, err := Named(name)
	if err != nil {
		t.Fatal(err)
	}
	return generator(peers, rand.New(rand.NewPCG(seed, 0)))
}

func TestGeneratedGraphsAreSimpleConnectedAndRepeatable(t *testing.T) {
	testkit.Property(t, 100, func(t *rapid.T) {
		peers, seed := rapid.IntRange(2, 200).Draw(t, "peers"), rapid.Uint64().Draw(t, "seed")
		for _, name := range []string{"glp", "ba", "random"} {
			g := generate(t, name, peers, seed)
			if len(g) != peers || !isSimple(g) || g.Parts() != 1 || !reflect.DeepEqual(g, generate(t, name, peers, seed)) {
				t.Fatalf("%s made %v", name, g)
			}
		}
	})
}

func TestGeneratedGraphsHaveTwoLinksAPeerAndTheirOwnHubs(t *testing.T) {
	for name, hub := range map[string][2]int{"glp": {400, 2000}, "ba": {100, 400}, "random": {8, 30}} {
		g := generate(t, name, 10000, 1)
		largest := len(slices.MaxFunc(g, func(a, b []int) int { return len(a) - len(b) }))
		if links := len(g.Links()); links < 19000 || links > 21000 || largest < hub[0] || largest > hub[1] {
			t.Errorf("%s: %d links, at most %d on a peer", name, links, largest)
		}
	}
}
