// Package topology makes and reads the graphs of overlays, for simulations
// and testbeds.
package topology

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// Graph lists each peer's neighbours. Peers are numbered from 0; links go both
// ways, and none is repeated or joins a peer to itself.
type Graph [][]int

// Link joins two peers, and reports whether that made a new link.
func (g Graph) Link(a, b int) bool {
	if len(g[a]) > len(g[b]) {
		a, b = b, a
	}
	if a == b || slices.Contains(g[a], b) {
		return false
	}
	g[a], g[b] = append(g[a], b), append(g[b], a)
	return true
}

// Links returns each link once, the lower peer first.
func (g Graph) Links() (links [][2]int) {
	for a, neighbours := range g {
		for _, b := range neighbours {
			if a < b {
				links = append(links, [2]int{a, b})
			}
		}
	}
	return links
}

// Parts counts the groups of peers that no link joins: 1 if g is connected.
func (g Graph) Parts() (parts int) {
	seen := make([]bool, len(g))
	for first := range g {
		if seen[first] {
			continue
		}
		parts++
		seen[first] = true
		for reached := []int{first}; len(reached) > 0; reached = reached[1:] {
			for _, next := range g[reached[0]] {
				if !seen[next] {
					seen[next], reached = true, append(reached, next)
				}
			}
		}
	}
	return parts
}

// Generator makes a connected graph of so many peers.
type Generator func(peers int, rng *rand.Rand) Graph

// Named returns the generator called "glp", "ba" or "random".
func Named(name string) (Generator, error) {
	switch name {
	case "glp":
		return GLP, nil
	case "ba":
		return BarabasiAlbert, nil
	case "random":
		return func(peers int, rng *rand.Rand) Graph { return Random(peers, 4, rng) }, nil
	}
	return nil, fmt.Errorf("unknown topology %q; choose from glp, ba and random", name)
}

// Line joins each peer to the next.
func Line(peers int) Graph {
	g := make(Graph, peers)
	for i := 1; i < peers; i++ {
		g.Link(i-1, i)
	}
	return g
}

// Random returns a random tree, with random links added until the mean degree
// is reached or the graph is complete.
func Random(peers, degree int, rng *rand.Rand) Graph {
	g := make(Graph, peers)
	for i := 1; i < peers; i++ {
		g.Link(i, rng.IntN(i))
	}
	missing := peers*min(degree, peers-1)/2 - max(0, peers-1)
	for missing > 0 {
		if g.Link(rng.IntN(peers), rng.IntN(peers)) {
			missing--
		}
	}
	return g
}

// GLP grows a power-law graph by the generalised linear preference of Bu and
// Towsley, with m = 1, p = 0.5 and beta = 0.6447. It has about two links a peer,
// a few large hubs and many leaves.
func GLP(peers int, rng *rand.Rand) Graph {
	const core, linkShare, beta = 10, 0.5, 0.6447
	g := newGrowth(peers, core, beta, rng)
	next := core
	for next < peers {
		if rng.Float64() >= linkShare {
			g.link(next, g.pick())
			next++
			continue
		}
		// The first peers can all be linked already, so the tries are bounded.
		for range 100 {
			if g.link(g.pick(), g.pick()) {
				break
			}
		}
	}
	return g.graph
}

// BarabasiAlbert grows a power-law graph in which each newcomer makes two links.
func BarabasiAlbert(peers int, rng *rand.Rand) Graph {
	const core, links = 3, 2
	g := newGrowth(peers, core, 0, rng)
	for next := core; next < peers; next++ {
		for len(g.graph[next]) < links {
			g.link(next, g.pick())
		}
	}
	return g.graph
}

// growth is a graph that grows by preferential attachment.
type growth struct {
	graph Graph
	ends  []int // each peer, once for each of its links
	beta  float64
	rng   *rand.Rand
}

func newGrowth(peers, core int, beta float64, rng *rand.Rand) *growth {
	g := &growth{graph: make(Graph, peers), beta: beta, rng: rng}
	for i := 1; i < min(core, peers); i++ {
		g.link(i-1, i)
	}
	return g
}

func (g *growth) link(a, b int) bool {
	made := g.graph.Link(a, b)
	if made {
		g.ends = append(g.ends, a, b)
	}
	return made
}

// pick draws a peer with weight degree - beta.
func (g *growth) pick() int {
	for {
		peer := g.ends[g.rng.IntN(len(g.ends))]
		if g.rng.Float64()*float64(len(g.graph[peer])) >= g.beta {
			return peer
		}
	}
}
