// Package report presents the simulator's results as tables and plots.
package report

import (
	"fmt"
	"slices"

	"peerd/internal/lab/sim"
)

// column is one figure of a table.
type column struct {
	name     string
	decimals int
	// figures returns ours and the paper's, which is 0 if it has none.
	figures func(r sim.Result) (ours, paper float64)
}

var (
	hops   = column{"HOPS", 2, func(r sim.Result) (_, _ float64) { return r.Hops, r.Paper.Hops }}
	shared = []column{
		{"HIT RATIO", 4, func(r sim.Result) (_, _ float64) { return r.HitRatio, 0 }},
		{"MESSAGES", 1, func(r sim.Result) (_, _ float64) { return r.RoutingMessages, 0 }},
		{"GOSSIP B", 0, func(r sim.Result) (_, _ float64) { return r.GossipBytes, 0 }},
	}
	columns = map[sim.Scenario][]column{
		sim.History: {
			{"SLOPE", 2, func(r sim.Result) (_, _ float64) { return r.Slope, r.Paper.Slope }},
			hops,
			{"LATE HOPS", 2, func(r sim.Result) (_, _ float64) { return r.LateHops, r.Paper.LateHops }},
			{"WRITES", 0, func(r sim.Result) (_, _ float64) { return r.Writes, r.Paper.Writes }},
		},
		sim.Forwarding: {
			hops,
			{"REPLICAS >10", 1, func(r sim.Result) (_, _ float64) { return r.HighReplicas, r.Paper.Groups.HighReplicas }},
			{"REST", 1, func(r sim.Result) (_, _ float64) { return r.LowReplicas, r.Paper.Groups.LowReplicas }},
			{"VARIATION", 2, func(r sim.Result) (_, _ float64) { return r.ReplicaVariation, 0 }},
			{"READS >10", 1, func(r sim.Result) (_, _ float64) { return r.HighReads, r.Paper.Groups.HighReads }},
			{"REST", 1, func(r sim.Result) (_, _ float64) { return r.LowReads, r.Paper.Groups.LowReads }},
		},
	}
)

// Legend explains what a table's header cannot.
func Legend(s sim.Scenario, results []sim.Result) string {
	legend := "Messages and gossip bytes are per search."
	if s == sim.Forwarding {
		legend += " Replicas and reads are per peer, for degrees above 10 and for the rest."
	}
	if slices.ContainsFunc(results, func(r sim.Result) bool { return r.Paper != sim.Published{} }) {
		legend += " In brackets: the paper's figure, for the paper's set-up."
	}
	if s == sim.Thermal && slices.ContainsFunc(results, func(r sim.Result) bool { return len(r.Spread) < len(sim.MarkLoads) }) {
		legend += " A dash: the searches ended before the stores were that full."
	}
	return legend
}

// Table returns a header and then a row of cells for each result.
func Table(s sim.Scenario, results []sim.Result) [][]string {
	rows := make([][]string, 1+len(results))
	add := func(name string, cell func(sim.Result) string) {
		rows[0] = append(rows[0], name)
		for i, r := range results {
			rows[i+1] = append(rows[i+1], cell(r))
		}
	}
	add("VARIANT", func(r sim.Result) string { return r.Variant })
	if s == sim.Thermal {
		for i, load := range sim.MarkLoads {
			add(fmt.Sprintf("SPREAD@%g", load), func(r sim.Result) string { return entry(r.Spread, i, 3) })
			add("HOPS", func(r sim.Result) string { return entry(r.HopsAt, i, 2) })
		}
	}
	for _, list := range [][]column{columns[s], shared} {
		for _, c := range list {
			add(c.name, c.cell)
		}
	}
	return rows
}

func (c column) cell(r sim.Result) string {
	ours, paper := c.figures(r)
	if paper == 0 {
		return fmt.Sprintf("%.*f", c.decimals, ours)
	}
	return fmt.Sprintf("%.*f (%.*f)", c.decimals, ours, c.decimals, paper)
}

func entry(list []float64, i, decimals int) string {
	if i >= len(list) {
		return "-"
	}
	return fmt.Sprintf("%.*f", decimals, list[i])
}
