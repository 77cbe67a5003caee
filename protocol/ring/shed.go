package ring

import (
	"maps"
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// A load that has not changed is told again every retellSteps, in case it was lost.
const retellSteps = 64

// shedding is a peer's state under the rule of [Predecessors].
type shedding struct {
	loads    map[protocol.PeerID]int // as its predecessors have told them
	toldTo   []Member                // the successors that have toldLoad
	toldLoad int
}

// planShedding has all peers tell their loads at one moment, and act on them at
// the next. Waon's rule needs those rounds: on loads that are told while records
// are on their way, it keeps making new gaps and never comes to rest.
func (r *Ring) planShedding() {
	wait := r.cfg.Step - time.Duration(r.now().UnixNano())%r.cfg.Step
	r.env.Clock.After(wait, r.tellLoad)
	r.env.Clock.After(wait+r.beat, r.shed)
}

func (r *Ring) tellLoad() {
	load, _ := r.records.Load()
	same := load == r.toldLoad && slices.EqualFunc(r.toldTo, r.sides[ahead], func(a, b Member) bool { return a.ID == b.ID })
	due := !same || r.steps%retellSteps == 0
	if r.state != inside || !due {
		return
	}
	r.toldTo, r.toldLoad = r.sides[ahead], load
	m := r.wrap(&wire.Ring{Body: &wire.Ring_Load{Load: &wire.Load{Records: uint64(load)}}})
	for _, successor := range r.toldTo {
		r.env.Net.Send(successor.ID, m)
	}
}

func (r *Ring) shed() {
	loads := make([]int, 0, wire.MaxSide)
	for _, m := range r.sides[behind] {
		if load, told := r.loads[m.ID]; told {
			loads = append(loads, load)
		}
	}
	excess := policy.Excess(r.toldLoad, loads)
	if excess == 0 || r.state != inside {
		return
	}
	if _, settled := r.records.Load(); settled {
		if key, found := r.records.KeyAt(excess); found {
			r.moveTo(key, r.self.Version()+1)
		}
	}
}

func (r *Ring) handleLoad(from protocol.PeerID, load *wire.Load) {
	if r.loads == nil {
		r.loads = map[protocol.PeerID]int{}
	}
	r.loads[from] = int(load.GetRecords())
	if len(r.loads) > 4*wire.MaxSide {
		maps.DeleteFunc(r.loads, func(id protocol.PeerID, _ int) bool { return indexOf(r.sides[behind], id) < 0 })
	}
}
