package topology

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/testkit"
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

func isConnected(g Graph) bool {
	seen, reached := map[int]bool{0: true}, []int{0}
	for i := 0; i < len(reached); i++ {
		for _, next := range g[reached[i]] {
			if !seen[next] {
				seen[next], reached = true, append(reached, next)
			}
		}
	}
	return len(reached) == len(g)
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
			if len(g) != peers || !isSimple(g) || !isConnected(g) || !reflect.DeepEqual(g, generate(t, name, peers, seed)) {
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
