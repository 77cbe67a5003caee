package report

import (
	"errors"
	"fmt"
	"image/color"
	"io"
	"math/bits"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"peerd/internal/lab/sim"
)

// series is one line of a plot.
type series struct {
	name   string
	points plotter.XYs
}

// palette stays distinct under the common kinds of colour blindness.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {230, 159, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{86, 180, 233, 255}, {213, 94, 0, 255}, {0, 0, 0, 255},
}

// SVG plots hops against spread for the thermal scenario, and load against
// degree for the others.
func SVG(w io.Writer, s sim.Scenario, results []sim.Result) error {
	p := plot.New()
	var lines []series
	if s == sim.Thermal {
		p.Title.Text = fmt.Sprintf("Hops against spread, at a mean load of %g", sim.MarkLoads[plottedMark])
		p.X.Label.Text, p.Y.Label.Text = "spread of storage load over degrees", "hops"
		lines = tradeOffs(results)
	} else {
		p.Title.Text = "Load against degree"
		p.X.Label.Text, p.Y.Label.Text = "degree", "reads and writes per peer"
		for _, r := range results {
			lines = append(lines, series{r.Variant, loadByDegree(r.ByDegree)})
		}
	}
	if len(lines) == 0 {
		return errors.New("nothing to plot: no variant filled the stores far enough; ask for more searches")
	}
	return render(w, p, lines)
}

// plottedMark is the one of [sim.MarkLoads] that is plotted.
const plottedMark = 1

// tradeOffs joins the variants that differ only in their last parameter.
func tradeOffs(results []sim.Result) (lines []series) {
	for _, r := range results {
		if len(r.Spread) <= plottedMark {
			continue
		}
		name := r.Variant
		if cut := strings.LastIndexAny(name, ":,"); cut >= 0 {
			name = name[:cut]
		}
		i := slices.IndexFunc(lines, func(l series) bool { return l.name == name })
		if i < 0 {
			i, lines = len(lines), append(lines, series{name: name})
		}
		lines[i].points = append(lines[i].points, plotter.XY{X: r.Spread[plottedMark], Y: r.HopsAt[plottedMark]})
	}
	return lines
}

// loadByDegree gives one point for each doubling of the degree, since single
// hubs are few and noisy.
func loadByDegree(degrees []sim.Degree) (points plotter.XYs) {
	var bins [bits.UintSize]struct{ peers, links, load int }
	for _, d := range degrees {
		bin := &bins[bits.Len(uint(d.Degree))]
		bin.peers += d.Peers
		bin.links += d.Peers * d.Degree
		bin.load += d.Reads + d.Writes
	}
	for _, bin := range bins {
		if peers := float64(bin.peers); peers > 0 {
			points = append(points, plotter.XY{X: float64(bin.links) / peers, Y: float64(bin.load) / peers})
		}
	}
	return points
}

func render(w io.Writer, p *plot.Plot, lines []series) error {
	const width, height, legendWidth, margin = 800, 420, 230, 10
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 225}, color.Gray{Y: 225}
	p.Add(grid)
	legend := plot.NewLegend()
	legend.Top, legend.Left, legend.Padding = true, true, 4
	for i, s := range lines {
		line, points, err := plotter.NewLinePoints(s.points)
		if err != nil {
			return fmt.Errorf("plot %s: %w", s.name, err)
		}
		line.Color, line.Dashes = palette[i%len(palette)], plotutil.Dashes(i/len(palette))
		points.Color, points.Shape, points.Radius = line.Color, plotutil.Shape(i), 3
		p.Add(line, points)
		legend.Add(s.name, line, points)
	}
	p.X.Min = 0
	svg := vgsvg.New(width, height)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	p.Draw(draw.Crop(page, margin, -legendWidth-margin, margin, -margin))
	legend.Draw(draw.Crop(page, vg.Length(width-legendWidth), 0, 0, -3*margin))
	_, err := svg.WriteTo(w)
	return err
}
