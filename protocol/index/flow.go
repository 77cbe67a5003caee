package index

import (
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	maxFlows    = 4096
	maxChildren = 64 // of one flow
	// A meter is forgotten when its average falls below this share of the chain rate.
	forgetShare = 0.05
)

// meter measures sub-queries a second.
type meter struct {
	count   int // in this interval
	average float64
	// rate is the lower of the moving average and the last interval's figure. So
	// one burst does not pass for a flood, and relief shows after one interval.
	rate float64
}

func (m *meter) roll(seconds float64) {
	latest := float64(m.count) / seconds
	m.count, m.average = 0, (m.average+latest)/2
	m.rate = min(m.average, latest)
}

// flow is one word's traffic through this peer.
type flow struct {
	answered, routed meter
	children         map[protocol.PeerID]*child
	busiest          *child // nil if none reaches the chain rate
	age              int    // intervals
	pointAt          int    // the interval in which a home next places pointers
}

// child is a peer that sends this one a word's sub-queries.
type child struct {
	meter
	id    protocol.PeerID
	below []float32 // the chain that it reported last
}

func (c *child) chain() []float32 {
	return append([]float32{float32(c.rate)}, c.below[:min(len(c.below), wire.MaxChain-1)]...)
}

// report returns the chain that goes along with a sub-query.
func (f *flow) report() []float32 {
	if f == nil || f.busiest == nil {
		return nil
	}
	return f.busiest.chain()
}

func (x *Index) count(key wordKey, from protocol.PeerID, chain []float32, answered bool) {
	f := x.flows[key]
	if f == nil {
		needsRates := x.takesReplicas() || x.settings.Pointers
		if !needsRates || len(x.flows) == maxFlows {
			return
		}
		f = &flow{children: map[protocol.PeerID]*child{}}
		x.flows[key] = f
		x.wake()
	}
	if answered {
		f.answered.count++
	} else {
		f.routed.count++
	}
	c := f.children[from]
	if c == nil {
		if from == x.env.Self || len(f.children) == maxChildren {
			return
		}
		c = &child{id: from}
		f.children[from] = c
	}
	c.count++
	c.below = chain
}

// wake starts the intervals, which go on while there is anything to measure or to expire.
func (x *Index) wake() {
	if !x.ticking {
		x.ticking, x.lastTick = true, x.env.Clock.Now()
		x.env.Clock.After(x.settings.Interval, x.tick)
	}
}

func (x *Index) tick() {
	x.intervals++
	x.measure(max(x.env.Clock.Now().Sub(x.lastTick).Seconds(), 0.001))
	x.expireReplicas()
	x.expireFeeds()
	x.refreshPointers()
	x.relieve()
	x.ticking = false
	if len(x.flows)+len(x.replicas)+len(x.feeds)+len(x.pointers) > 0 {
		x.wake()
	}
}

func (x *Index) measure(seconds float64) {
	forget := forgetShare * x.idleRate()
	for key, f := range x.flows {
		f.answered.roll(seconds)
		f.routed.roll(seconds)
		f.age++
		f.busiest = nil
		for id, c := range f.children {
			c.roll(seconds)
			if c.average < forget {
				delete(f.children, id)
			} else if c.rate >= x.settings.ChainRate && c.outranks(f.busiest) {
				f.busiest = c
			}
		}
		if f.answered.average+f.routed.average < forget {
			delete(x.flows, key)
		}
	}
}
