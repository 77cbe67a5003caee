package report

import (
	"fmt"
	"io"
	"math"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"

	"peerd/internal/lab/sim/keyword"
)

// KeywordLegend explains what the header of a [KeywordTable] cannot.
const KeywordLegend = "A peer's load is the sub-queries that it answered or sent in one run. Cuts are against none."

// KeywordTable returns a header and then a row of cells for each result.
func KeywordTable(results []keyword.Result) [][]string {
	rows := [][]string{{"VARIANT", "LOAD CUT", "DEVIATION", "DEVIATION CUT", "MAX LOAD", "REPLICAS", "FAILED"}}
	whole := func(x float64) string { return fmt.Sprintf("%.0f", x) }
	share := func(x float64) string { return fmt.Sprintf("%.1f%%", 100*x) }
	for _, r := range results {
		rows = append(rows, []string{
			string(r.Variant), share(r.LoadCut), whole(r.Deviation), share(r.DeviationCut), whole(r.MaxLoad), whole(r.Replicas), whole(r.Failed),
		})
	}
	return rows
}

// KeywordSVG plots the load of each peer, the busiest first. The axis of peers is
// logarithmic, since the variants differ most in the busiest few.
func KeywordSVG(w io.Writer, results []keyword.Result) error {
	p := plot.New()
	p.Title.Text = "Query load per peer"
	p.X.Label.Text, p.Y.Label.Text = "peers, the busiest first", "sub-queries answered or sent"
	var ticks plot.ConstantTicks
	for rank := 1; rank <= 10_000; rank *= 10 {
		ticks = append(ticks, plot.Tick{Value: math.Log10(float64(rank)), Label: fmt.Sprint(rank)})
	}
	p.X.Tick.Marker, p.Y.Min = ticks, 0
	var lines []series
	for _, r := range results {
		var points plotter.XYs
		peers := len(r.Loads)
		for rank := 1; rank < peers; rank += 1 + rank/5 {
			points = append(points, plotter.XY{X: math.Log10(float64(rank)), Y: r.Loads[peers-rank]})
		}
		lines = append(lines, series{string(r.Variant), append(points, plotter.XY{X: math.Log10(float64(peers)), Y: r.Loads[0]})})
	}
	return render(w, p, lines)
}
