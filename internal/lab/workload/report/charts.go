package report

import (
	"bytes"
	"fmt"
	"image/color"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"peerd/internal/lab/workload"
)

// chart is one plot, with a series for each run.
type chart struct {
	title, caption, x, y string
	logX, dots           bool
	measured             func(workload.Result) plotter.XYs
	predicted            func(workload.Result) plotter.XYs // drawn dashed; may be nil
}

var charts = []chart{
	{
		title: "Load by rank", x: "peers, the busiest first", y: "reads and writes", logX: true,
		caption:   "Lower on the left is better. Dashed: the simulator's prediction.",
		measured:  ranked(func(p workload.Peer) float64 { return float64(p.Load()) }),
		predicted: ranked(func(p workload.Peer) float64 { return float64(p.PredictedLoad) }),
	},
	{
		title: "Load against degree", x: "neighbours", y: "reads and writes", dots: true,
		caption: "One mark for each peer. Flat means that hubs are spared.",
		measured: func(r workload.Result) (points plotter.XYs) {
			for _, p := range r.Peers {
				points = append(points, plotter.XY{X: float64(p.Degree), Y: float64(p.Load())})
			}
			return points
		},
	},
	{
		title: "Storage by rank", x: "peers, the fullest first", y: "% of capacity used",
		caption:  "Flat means that the stores fill evenly.",
		measured: ranked(func(p workload.Peer) float64 { return 100 * p.Storage }),
	},
	{
		title: "Latency of gets", x: "milliseconds", y: "% of the gets that succeeded", logX: true,
		caption: "The peers share one machine, so this is mostly waiting for its CPU.", measured: cumulative,
	},
}

func ranked(value func(workload.Peer) float64) func(workload.Result) plotter.XYs {
	return func(r workload.Result) (points plotter.XYs) {
		var values []float64
		for _, p := range r.Peers {
			values = append(values, value(p))
		}
		slices.Sort(values)
		for i, v := range slices.Backward(values) {
			points = append(points, plotter.XY{X: float64(len(values) - i), Y: v})
		}
		return points
	}
}

func cumulative(r workload.Result) (points plotter.XYs) {
	const steps, least = 400, 0.01
	all := r.Gets.Latencies
	for step := 0; step <= steps && len(all) > 0; step++ {
		i := step * (len(all) - 1) / steps
		points = append(points, plotter.XY{X: max(all[i], least), Y: 100 * float64(i+1) / float64(len(all))})
	}
	return points
}

// colours are Okabe and Ito's, which colour-blind readers can tell apart.
var colours = []string{"0072b2", "d55e00", "009e73", "cc79a7", "e69f00", "56b4e9", "000000"}

func colour(run int) (c color.RGBA) {
	_, _ = fmt.Sscanf(colours[run%len(colours)]+"ff", "%02x%02x%02x%02x", &c.R, &c.G, &c.B, &c.A) // they are well-formed
	return c
}

func (c chart) svg(results []workload.Result) ([]byte, error) {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = c.x, c.y
	for _, style := range []*draw.TextStyle{&p.X.Label.TextStyle, &p.Y.Label.TextStyle, &p.X.Tick.Label, &p.Y.Tick.Label} {
		style.Font = font.Font{Typeface: "Liberation", Variant: "Sans", Size: 11}
	}
	faint := draw.LineStyle{Color: color.Gray{Y: 230}, Width: 0.5}
	p.Add(&plotter.Grid{Vertical: faint, Horizontal: faint})
	for i, r := range results {
		if err := c.add(p, i, c.measured(r), nil); err != nil {
			return nil, err
		}
		if c.predicted == nil || r.Predicted == nil {
			continue
		}
		if err := c.add(p, i, c.predicted(r), []vg.Length{4, 3}); err != nil {
			return nil, err
		}
	}
	p.Y.Min = 0
	if c.logX && p.X.Min < p.X.Max {
		p.X.Scale, p.X.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	}
	canvas := vgsvg.New(420, 270)
	p.Draw(draw.Crop(draw.New(canvas), 4, -10, 4, -8))
	var out bytes.Buffer
	_, err := canvas.WriteTo(&out)
	return out.Bytes(), err
}

func (c chart) add(p *plot.Plot, run int, points plotter.XYs, dashes []vg.Length) error {
	if len(points) == 0 {
		return nil
	}
	line, marks, err := plotter.NewLinePoints(points)
	switch {
	case err != nil:
		return fmt.Errorf("plot %q: %w", c.title, err)
	case c.dots:
		marks.GlyphStyle = draw.GlyphStyle{Color: colour(run), Radius: 2.5, Shape: plotutil.Shape(run)}
		p.Add(marks)
	default:
		line.LineStyle = draw.LineStyle{Color: colour(run), Width: 1.5 - 0.3*vg.Length(len(dashes)), Dashes: dashes}
		p.Add(line)
	}
	return nil
}
