package ring

import (
	"time"

	"peerd/policy"
	"peerd/protocol/wire"
)

const (
	// neverCounted is far enough from any load for a census to be due.
	neverCounted = -1 << 20
	// A load that keeps changing, as under a large put, counts as settled
	// after fillingSteps: moving boundaries meanwhile would be wasted work.
	fillingSteps = 15
	// askSteps is the time between a peer's requests for a census.
	askSteps = 4
)

// balancing is one peer's part in moving boundaries.
type balancing struct {
	load     int        // at the last step
	changing int        // steps in a row in which it changed
	counted  int        // by the last census
	nextAsk  int        // step
	planned  *wire.Move // a timer will carry it out

	// The owner of the empty key takes the census.
	leads      bool // this peer did at the last step
	wanted     bool // a peer has asked for one, or the last was void
	counting   bool // one is under way
	nextCensus int  // step
}

func (r *Ring) balance() {
	if r.records == nil || r.cfg.Balance == Fixed {
		return
	}
	if r.cfg.Balance == Predecessors {
		r.planShedding()
		return
	}
	load, _ := r.records.Load()
	r.changing++
	if load == r.load {
		r.changing = 0
	}
	r.load = load
	worthCounting := policy.Drifted(r.counted, load) && r.settled()
	if worthCounting && r.steps >= r.nextAsk {
		r.nextAsk = r.steps + askSteps
		r.Locate("", func(leader Owner, found bool) {
			if found {
				r.call(leader.ID, r.once, &wire.Ring{Body: &wire.Ring_Recount{Recount: &wire.Recount{}}}, func(*wire.Ring) {})
			}
		})
	}
	r.lead()
}

// settled reports whether this peer's load is worth counting.
func (r *Ring) settled() bool {
	load, settled := r.records.Load()
	steady := r.changing == 0 && !policy.Drifted(r.load, load)
	return settled && (steady || r.changing >= fillingSteps)
}

func (r *Ring) answerSurvey(ask *wire.Survey) *wire.Ring_Survey {
	answer := &wire.Survey{Members: toWire(r.Known())}
	if !ask.GetCount() {
		answer.Members = append(answer.Members, toWire(r.near)...)
	} else if r.records != nil {
		r.counted, _ = r.records.Load()
		answer.Load, answer.Settled = uint64(r.counted), r.settled()
	}
	return &wire.Ring_Survey{Survey: answer}
}

func (r *Ring) answerCuts(ask *wire.Cuts) *wire.Ring_Cuts {
	answer := &wire.Cuts{}
	if r.records != nil {
		load, _ := r.records.Load()
		for _, rank := range ask.GetRanks() {
			if key, found := r.records.KeyAt(min(int(rank), load-1)); found {
				answer.Keys = append(answer.Keys, []byte(key))
			}
		}
	}
	return &wire.Ring_Cuts{Cuts: answer}
}

func (r *Ring) handleMove(move *wire.Move) {
	valid := string(move.GetMember().GetId()) == string(r.env.Self) && move.GetMember().GetVersion() < maxVersion
	if r.cfg.Balance != Quantiles || !valid {
		return
	}
	first := r.planned == nil
	r.planned = move
	if first {
		r.env.Clock.After(time.Duration(move.GetDelayMillis())*time.Millisecond, r.carryOutMove)
	}
}

// carryOutMove takes the planned position. The peers keep their order, so the fingers
// stay the same peers, and only their positions have to be asked for.
func (r *Ring) carryOutMove() {
	move := r.planned
	r.planned = nil
	if r.state != inside || move.GetMember().GetVersion() < r.self.Version() {
		return
	}
	r.self = r.self.movedTo(string(move.GetMember().GetPosition()), move.GetMember().GetVersion())
	for s, planned := range [2][]*wire.Member{move.GetSuccessors(), move.GetPredecessors()} {
		if list := r.extend(side(s), nil, planned); len(list) > 0 {
			r.sides[s], r.links[s].view = list, nil
		}
	}
	r.sortSides()
	r.changed(true)
	r.nextSweep = r.steps + 2
	r.env.Clock.After(r.beat/4, func() {
		for _, finger := range r.fingers {
			if finger.wire != nil {
				r.call(finger.ID, r.thrice, &wire.Ring{}, func(*wire.Ring) {})
			}
		}
	})
}
