package report

import (
	"bytes"
	"encoding/xml"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/plot/plotter"

	"peerd/internal/lab/sim"
	"peerd/internal/lab/testkit"
)

func TestATableHasThePapersFiguresWhereThereAreAny(t *testing.T) {
	results := []sim.Result{
		{Variant: "path", Slope: 3.571, Hops: 2, Writes: 100.4, HitRatio: 1, Paper: sim.Published{Slope: 3.946}},
		{Variant: "balanced", Slope: 0.5},
	}
	rows := Table(sim.History, results)
	if want := []string{"path", "3.57 (3.95)", "2.00", "0.00", "100", "1.0000", "0.0", "0"}; !slices.Equal(rows[1], want) || rows[2][1] != "0.50" {
		t.Errorf("got %q", rows)
	}
	if !strings.Contains(Legend(sim.History, results), "brackets") || strings.Contains(Legend(sim.History, results[1:]), "brackets") {
		t.Error("the legend does not follow the table")
	}
}

func TestALoadThatWasNotReachedIsADash(t *testing.T) {
	results := []sim.Result{{Variant: "owner", Spread: []float64{0.1}, HopsAt: []float64{2}}}
	if row := Table(sim.Thermal, results)[1]; !slices.Equal(row[1:5], []string{"0.100", "2.00", "-", "-"}) || !strings.Contains(Legend(sim.Thermal, results), "dash") {
		t.Errorf("got %q", row)
	}
	if err := SVG(new(bytes.Buffer), sim.Thermal, results); err == nil || !strings.Contains(err.Error(), "more searches") {
		t.Errorf("plotting it: %v", err)
	}
}

func TestDegreesArePooledByDoubling(t *testing.T) {
	got := loadByDegree([]sim.Degree{{Degree: 1, Peers: 2, Reads: 1, Writes: 3}, {Degree: 4, Peers: 3, Reads: 10}, {Degree: 7, Peers: 1, Writes: 2}})
	if want := (plotter.XYs{{X: 1, Y: 2}, {X: 4.75, Y: 3}}); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestAPlotIsSVGWithALineForEachFamily(t *testing.T) {
	var results []sim.Result
	for _, name := range []string{"thermal:mu=0,lambda=1", "thermal:mu=0,lambda=5", "balanced"} {
		results = append(results, sim.Result{Variant: name, Spread: []float64{0, 0.1}, HopsAt: []float64{0, 2}, ByDegree: []sim.Degree{{Degree: 1, Peers: 1}}})
	}
	for s, want := range map[sim.Scenario][]string{
		sim.Thermal: {"thermal:mu=0", "balanced"},
		sim.History: {"thermal:mu=0,lambda=1", "thermal:mu=0,lambda=5", "balanced"},
	} {
		var out bytes.Buffer
		testkit.Check(t, SVG(&out, s, results))
		var svg struct {
			Texts []string `xml:"g>text"`
		}
		testkit.Check(t, xml.Unmarshal(out.Bytes(), &svg))
		if len(svg.Texts) < len(want) || !slices.Equal(svg.Texts[len(svg.Texts)-len(want):], want) {
			t.Errorf("%s: its texts are %q", s, svg.Texts)
		}
	}
}
