package report

import (
	"fmt"
	"image/color"
	"io"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"peerd/internal/lab/sim/waon"
)

// RingLegend explains what the header of a [RingTable] cannot.
func RingLegend(results []waon.Result) string {
	legend := "Variance and max/mean are of the records per peer. Costs are in lattice distance: " +
		"a peer's full round of maintenance, its maintenance in an idle step, and a search."
	if slices.ContainsFunc(results, func(r waon.Result) bool { return r.Variant == "chord" }) {
		legend += " In brackets: against chord."
	}
	if slices.ContainsFunc(results, func(r waon.Result) bool { return !r.Rested }) {
		legend += " A plus: the ring had not come to rest within --steps."
	}
	return legend
}

// RingTable returns a header and then a row of cells for each result.
func RingTable(results []waon.Result) [][]string {
	var chord waon.Result
	if i := slices.IndexFunc(results, func(r waon.Result) bool { return r.Variant == "chord" }); i >= 0 {
		chord = results[i]
	}
	rows := [][]string{{"VARIANT", "VARIANCE", "MAX/MEAN", "MESSAGE VARIANCE", "STEPS", "MOVED", "HOPS", "MAINTENANCE", "IDLE", "SEARCH", "MISSING"}}
	for _, r := range results {
		cost := func(own, base float64) string {
			if base == 0 || r.Variant == chord.Variant {
				return fmt.Sprintf("%.1f", own)
			}
			return fmt.Sprintf("%.1f (%+.0f%%)", own, 100*(own/base-1))
		}
		steps := fmt.Sprintf("%.0f", r.Steps)
		if !r.Rested {
			steps += "+"
		}
		rows = append(rows, []string{
			r.Variant, fmt.Sprintf("%.2f", r.Variance), fmt.Sprintf("%.2f", r.MaxOverMean), fmt.Sprintf("%.1f", r.MessageVariance),
			steps, fmt.Sprintf("%.0f", r.Moved), fmt.Sprintf("%.2f", r.Hops),
			cost(r.MaintenanceCost, chord.MaintenanceCost), cost(r.IdleCost, chord.IdleCost),
			cost(r.SearchCost, chord.SearchCost), fmt.Sprintf("%.0f", r.Missing),
		})
	}
	return rows
}

// ringFloor stands in for 0 on a logarithmic axis.
const ringFloor = 0.1

// RingSVG plots how the variance falls, how messages spread, and the two costs.
func RingSVG(w io.Writer, results []waon.Result) error {
	course := ringPanel("Variance of the records per peer", "steps after the insert", fmt.Sprintf("variance (0 is drawn at %g)", ringFloor))
	messages := ringPanel("Messages received per step", "peers, busiest first", "messages")
	maintenance, search := plot.New(), plot.New()
	maintenance.Title.Text, maintenance.X.Label.Text = "Maintenance cost", "lattice distance per peer and round"
	search.Title.Text, search.X.Label.Text = "Search cost", "lattice distance per search"
	var names []string
	for i, r := range results {
		shade := palette[i%len(palette)]
		for p, values := range map[*plot.Plot][]float64{course: r.Course, messages: r.Messages} {
			line, err := plotter.NewLine(logPoints(values))
			if err != nil {
				return fmt.Errorf("plot %s: %w", r.Variant, err)
			}
			line.Color, line.Width = shade, 1.5
			p.Add(line)
			if p == messages {
				p.Legend.Add(r.Variant, line)
			}
		}
		for p, cost := range map[*plot.Plot]float64{maintenance: r.MaintenanceCost, search: r.SearchCost} {
			bar, err := plotter.NewBarChart(plotter.Values{cost}, 18)
			if err != nil {
				return fmt.Errorf("plot %s: %w", r.Variant, err)
			}
			bar.Horizontal, bar.XMin, bar.Color, bar.LineStyle.Width = true, float64(len(results)-1-i), shade, 0
			p.Add(bar)
		}
		names = slices.Insert(names, 0, r.Variant)
	}
	maintenance.NominalY(names...)
	search.NominalY(names...)
	// A viewer may show the text in a wider font than it was laid out for.
	maintenance.Y.Padding, search.Y.Padding, course.Y.Padding = 16, 16, 8
	messages.Legend.Left, messages.Legend.XOffs, messages.Legend.Padding = true, 220, 3
	messages.Y.Scale, messages.Y.Tick.Marker, messages.Y.Min = plot.LinearScale{}, plot.DefaultTicks{}, 0
	course.Y.Min, course.Y.Max = course.Y.Min/2, course.Y.Max*2 // a flat line has no range of its own
	const width, height, margin = 900, 600, 14
	svg := vgsvg.New(width, height)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	tiles := draw.Tiles{Rows: 1, Cols: 2, PadX: 2 * margin, PadTop: margin, PadBottom: margin, PadLeft: margin, PadRight: margin}
	const lower = vg.Length(height * 0.38)
	for i, p := range []*plot.Plot{course, messages} {
		p.Draw(tiles.At(draw.Crop(page, 0, 0, lower, 0), i, 0))
	}
	for i, p := range []*plot.Plot{maintenance, search} {
		p.Draw(tiles.At(draw.Crop(page, 0, 0, 0, lower-height), i, 0))
	}
	_, err := svg.WriteTo(w)
	return err
}

func ringPanel(title, x, y string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text, p.Legend.Top = title, x, y, true
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	}
	return p
}

// logPoints numbers values from 1, and thins them out as a logarithmic axis crowds them.
func logPoints(values []float64) (points plotter.XYs) {
	for i := 0; i < len(values); i += 1 + min(i/200, max(len(values)-2-i, 0)) {
		points = append(points, plotter.XY{X: float64(i + 1), Y: max(values[i], ringFloor)})
	}
	return points
}
