package waon

import (
	"cmp"
	"fmt"
	"slices"

	"gonum.org/v1/gonum/stat"

	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// settleSteps of full maintenance let a change reach the farthest fingers.
	settleSteps = 12
	// The ring is at rest when nothing has moved for restSteps, which outlasts a
	// leader's pause between two censuses.
	restSteps = 40
	// Costs are means over measuredSteps steps, and as many searches from each peer.
	measuredSteps = 10
	// idleSteps is the longest time between two sweeps of the fingers.
	idleSteps = 64
)

func (w *world) experiment() (r Result, err error) {
	for _, phase := range []func(*Result) error{w.insert, w.balance, w.measureCosts, w.measureIdle, w.churn, w.countMissing} {
		if err := phase(&r); err != nil {
			return r, err
		}
	}
	return r, nil
}

// insert gives every owner its names in one instant.
func (w *world) insert(*Result) error {
	if err := w.form(); err != nil {
		return err
	}
	w.makeNames()
	var failure error
	err := w.await(func(done func()) {
		waiting := 0
		for page := range slices.Chunk(w.entries, max(1, len(w.entries)/len(w.peers))) {
			waiting++
			w.member().catalog.Put(page, func(err error) {
				failure, waiting = cmp.Or(failure, err), waiting-1
				if waiting == 0 {
					done()
				}
			})
		}
	})
	if failure != nil {
		return fmt.Errorf("insert the names: %w", failure)
	}
	return err
}

// census returns the variance and the max/mean of the records per peer, and how
// many records the peers have been handed.
func (w *world) census() (variance, maxOverMean float64, received int) {
	loads := make([]float64, 0, len(w.peers))
	for _, p := range w.peers {
		if p.inside() {
			stats := p.catalog.Stats()
			loads, received = append(loads, float64(stats.Owned)), received+stats.Received
		}
	}
	return stat.PopVariance(loads, nil), slices.Max(loads) * float64(len(loads)) / float64(w.cfg.Names), received
}

func (w *world) balance(r *Result) error {
	variance, _, before := w.census()
	r.Course = []float64{variance}
	rest := restSteps + len(w.peers)/32
	for n := 1; n <= w.cfg.Steps; n++ {
		if r.Rested || w.ctx.Err() != nil {
			break
		}
		w.net.Run(step)
		var received int
		r.Variance, r.MaxOverMean, received = w.census()
		r.Course = append(r.Course, r.Variance)
		if float64(received-before) != r.Moved {
			r.Steps, r.Moved = float64(n), float64(received-before)
		}
		r.Rested = n >= int(r.Steps)+rest
		if w.progress != nil {
			w.progress(n)
		}
	}
	r.RestVariance, r.RestMaxOverMean = r.Variance, r.MaxOverMean
	return w.maintain(settleSteps)
}

func (w *world) churn(r *Result) error {
	if w.cfg.Churn == 0 {
		return nil
	}
	var variances, ratios []float64
	due := 0.0
	for range w.cfg.ChurnSteps {
		due += w.cfg.Churn * float64(len(w.peers))
		for ; due >= 1; due-- {
			if err := w.replace(); err != nil {
				return err
			}
		}
		w.net.Run(step)
		if w.ctx.Err() != nil {
			return w.ctx.Err()
		}
		variance, ratio, _ := w.census()
		variances, ratios = append(variances, variance), append(ratios, ratio)
		r.Course = append(r.Course, variance)
		if w.progress != nil {
			w.progress(len(r.Course))
		}
	}
	half := len(variances) / 2
	r.Variance, r.MaxOverMean = stat.Mean(variances[half:], nil), stat.Mean(ratios[half:], nil)
	return w.maintain(settleSteps)
}

// observeMaintenance counts pings and finger updates, as questions and answers. It
// leaves out the acknowledgement of each hop of a search, which Chord's finger
// updates would otherwise pay on top of their answer.
func (w *world) observeMaintenance(count func(from, to int)) {
	w.net.Observe = func(from, to int, e *wire.Envelope) {
		m := e.GetRing()
		isPing := m != nil && m.GetBody() == nil && !m.GetAnswer()
		switch {
		case m.GetView() != nil, m.GetFinger() != nil, m.GetFind() != nil, m.GetLocated() != nil:
			count(from, to)
		case isPing: // its answer looks like an acknowledgement
			count(from, to)
			count(to, from)
		}
	}
}

// pingSides adds what the paper's round of maintenance has beyond peerd's: a ping to
// every peer on both sides, and not only to the successor.
func (p *peer) pingSides() {
	sides := slices.Concat(p.ring.Successors(), p.ring.Predecessors())
	for _, m := range sides[min(1, len(sides)):] {
		p.ring.Ping(m.ID)
	}
}

// measureIdle leaves the ring to its own schedule, which slows down while nothing changes.
func (w *world) measureIdle(r *Result) error {
	w.net.Run(idleSteps * step)
	cost := 0
	w.observeMaintenance(func(from, to int) { cost += w.distance(from, to) })
	w.net.Run(idleSteps * step)
	w.net.Observe, r.IdleCost = nil, float64(cost)/float64(idleSteps*len(w.peers))
	return w.ctx.Err()
}

func (w *world) measureCosts(r *Result) error {
	received, maintenanceCost, searchCost := make([]float64, len(w.peers)), 0, 0
	count := func(from, to int, cost *int) {
		*cost += w.distance(from, to)
		received[w.cells[to]] += 1.0 / measuredSteps
	}
	w.observeMaintenance(func(from, to int) { count(from, to, &maintenanceCost) })
	defer func() { w.net.Observe = nil }()
	for range measuredSteps {
		for _, p := range w.peers {
			p.pingSides()
		}
		if err := w.maintain(1); err != nil {
			return err
		}
	}
	names := map[string]bool{}
	w.net.Observe = func(from, to int, e *wire.Envelope) {
		if find := e.GetRing().GetFind(); find != nil && names[string(find.GetKey())] {
			count(from, to, &searchCost)
		}
	}
	found, hops := 0, 0
	for range measuredSteps {
		for _, p := range w.peers {
			key := catalog.Key(w.entries[w.workload.IntN(len(w.entries))])
			names[key] = true
			p.ring.Locate(key, func(owner ring.Owner, ok bool) {
				if ok {
					found, hops = found+1, hops+owner.Hops
				}
			})
		}
	}
	w.net.Run(2 * step)
	searches := measuredSteps * len(w.peers)
	if found < searches*99/100 {
		return fmt.Errorf("only %d of %d searches found an owner", found, searches)
	}
	r.Hops, r.SearchCost = float64(hops)/float64(found), float64(searchCost)/float64(searches)
	r.MaintenanceCost, r.MessageVariance = float64(maintenanceCost)/float64(searches), stat.PopVariance(received, nil)
	slices.Sort(received)
	slices.Reverse(received)
	r.Messages = received
	return nil
}

func (w *world) countMissing(r *Result) error {
	r.Missing = float64(len(w.entries))
	reader := w.member().catalog
	return w.await(func(done func()) {
		var take func(catalog.Page)
		take = func(page catalog.Page) {
			r.Missing -= float64(len(page.Entries))
			if page.Rest.Empty() {
				done()
			} else {
				reader.Read(catalog.Query{Span: page.Rest}, take)
			}
		}
		reader.Read(catalog.Query{Span: ring.Span{To: ring.End}}, take)
	})
}
