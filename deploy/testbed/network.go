package testbed

import (
	"context"
	"slices"
	"strings"
	"time"

	"peerd/internal/lab/topology"
)

// callTimeout bounds a call that a healthy peer answers at once.
const callTimeout = time.Minute

// numbers gives the peers' numbers by their IDs.
func (t *Testbed) numbers() map[string]int {
	numbers := map[string]int{}
	for i, m := range t.plan.Peers {
		numbers[m.ID] = i
	}
	return numbers
}

// Graph returns each peer's neighbours as they are now. All peers must run.
func (t *Testbed) Graph(ctx context.Context) ([][]int, error) {
	numbers, told := t.numbers(), make([][]int, t.Size())
	err := t.Each(ctx, func(ctx context.Context, i int) error {
		neighbours, err := t.Client(i).Peers(ctx)
		for _, n := range neighbours {
			if j, ours := numbers[n.ID]; ours {
				told[i] = append(told[i], j)
			}
		}
		return err
	})
	graph := make(topology.Graph, t.Size())
	for i, neighbours := range told {
		slices.Sort(neighbours)
		for _, j := range neighbours {
			graph.Link(i, j)
		}
	}
	return graph, err
}

// Partition cuts some peers off from the rest, or with none heals the network.
// Each side closes and refuses all connections with the other, which needs no
// privileges. All peers must run, and no other call may be under way. A peer that
// this Testbed restarts meanwhile stays on its side.
func (t *Testbed) Partition(ctx context.Context, minority []int) error {
	t.minority = minority
	return t.Each(ctx, t.isolate)
}

func (t *Testbed) apart(a, b int) bool {
	return slices.Contains(t.minority, a) != slices.Contains(t.minority, b)
}

func (t *Testbed) isolate(ctx context.Context, peer int) error {
	ids := slices.Clone(t.plan.Settings["block"])
	for i, m := range t.plan.Peers {
		if t.apart(peer, i) {
			ids = append(ids, m.ID)
		}
	}
	_, err := t.Client(peer).Set(ctx, "block", strings.Join(ids, ","))
	return err
}
