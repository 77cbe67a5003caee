package sim

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"
)

const (
	// markWindow is how many searches before a mark its hops cover.
	markWindow = 200
	// highDegree parts the two groups of [Groups].
	highDegree = 10
)

func (r *run) measure() Result {
	n, all := len(r.outcomes), tally(r.outcomes, nil)
	result := Result{
		Hops: all.meanHops(), PathHops: all.meanPath(), HitRatio: ratio(all.hits, n),
		WalkerMessages: ratio(r.traffic.walkers, n), RoutingMessages: ratio(r.traffic.routing, n),
		GossipBytes: ratio(r.traffic.gossipBytes, n), ByDegree: r.byDegree(), ReplicaVariation: r.replicaVariation(),
	}
	var high, low Degree
	for _, d := range result.ByDegree {
		if d.Degree > highDegree {
			high.add(d)
		} else {
			low.add(d)
		}
	}
	result.Writes = float64(high.Writes + low.Writes)
	result.Groups = Groups{
		HighReplicas: ratio(high.Replicas, high.Peers), LowReplicas: ratio(low.Replicas, low.Peers),
		HighReads: ratio(high.Reads, high.Peers), LowReads: ratio(low.Reads, low.Peers),
	}
	result.ReadSlope = slope(result.ByDegree, func(d Degree) int { return d.Reads })
	result.WriteSlope = slope(result.ByDegree, func(d Degree) int { return d.Writes })
	result.Slope = result.ReadSlope + result.WriteSlope
	r.measureWindows(&result)
	return result
}

// measureWindows adds the figures that cover only some of the searches.
func (r *run) measureWindows(result *Result) {
	n := len(r.outcomes)
	switch r.cfg.Scenario {
	case History:
		first := tally(r.outcomes, func(i int) bool { return !r.late[i] && i >= n/5 && i < 3*n/5 })
		late := tally(r.outcomes, func(i int) bool { return r.late[i] && i >= 2*n/5 && i < 4*n/5 })
		result.Hops, result.PathHops, result.LateHops = first.meanHops(), first.meanPath(), late.meanHops()
	case Thermal:
		result.Spread = []float64{}
		for _, m := range r.marks {
			recent := r.outcomes[max(0, m.searches-markWindow):m.searches]
			result.Spread, result.HopsAt = append(result.Spread, m.spread), append(result.HopsAt, tally(recent, nil).meanHops())
		}
	}
}

// hitTotals sums over the searches that hit.
type hitTotals struct{ hits, hops, path int }

// tally sums the outcomes that are chosen by their index, or all if chosen is nil.
func tally(outcomes []outcome, chosen func(int) bool) (t hitTotals) {
	for i, o := range outcomes {
		counts := chosen == nil || chosen(i)
		if o.hit && counts {
			t = hitTotals{t.hits + 1, t.hops + o.hops, t.path + o.path}
		}
	}
	return t
}

func (t hitTotals) meanHops() float64 { return ratio(t.hops, t.hits) }
func (t hitTotals) meanPath() float64 { return ratio(t.path, t.hits) }

func ratio(total, count int) float64 { return float64(total) / float64(max(1, count)) }

func (w *world) byDegree() []Degree {
	each := make([]Degree, len(w.peers))
	for i := range w.peers {
		p := &w.peers[i]
		each[i] = Degree{Degree: len(w.graph[i]), Peers: 1, Reads: p.reads, Writes: p.writes, Replicas: len(p.files), Load: p.Load()}
	}
	return pool(each)
}

// pool sorts by degree and merges equal degrees.
func pool(parts []Degree) (pooled []Degree) {
	slices.SortFunc(parts, func(a, b Degree) int { return cmp.Compare(a.Degree, b.Degree) })
	for _, part := range parts {
		if len(pooled) == 0 || pooled[len(pooled)-1].Degree != part.Degree {
			pooled = append(pooled, Degree{Degree: part.Degree})
		}
		pooled[len(pooled)-1].add(part)
	}
	return pooled
}

func (w *world) spread() float64 {
	var loads []float64
	for _, d := range w.byDegree() {
		loads = append(loads, d.Load/float64(d.Peers))
	}
	return math.Sqrt(max(0, stat.PopVariance(loads, nil)))
}

func (w *world) replicaVariation() float64 {
	counts := make([]float64, len(w.peers))
	for i := range w.peers {
		counts[i] = float64(len(w.peers[i].files))
	}
	mean, deviation := stat.PopMeanStdDev(counts, nil)
	if mean == 0 {
		return 0
	}
	return deviation / mean
}

// slope fits a line to a count of every peer against its degree.
func slope(degrees []Degree, count func(Degree) int) float64 {
	if len(degrees) < 2 {
		return 0
	}
	var x, y, weights []float64
	for _, d := range degrees {
		x, y, weights = append(x, float64(d.Degree)), append(y, ratio(count(d), d.Peers)), append(weights, float64(d.Peers))
	}
	_, beta := stat.LinearRegression(x, y, weights, false)
	return beta
}
