package walk

import (
	"math/bits"
	"slices"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// maxVisits bounds the arrivals remembered of one query, besides the first.
const maxVisits = 256

// visit is one arrival of walkers.
type visit struct {
	from  protocol.PeerID
	set   uint64 // 0 once retraced
	steps uint32
}

func (q *query) revisit(v visit) {
	if !q.cameFrom(v.from) {
		q.heard = append(q.heard, v.from)
	}
	if !q.stopped && len(q.later) < maxVisits {
		q.later = append(q.later, v)
	}
}

// winner names the step by which a walker found this holder.
func (q *query) winner() *wire.Track {
	return &wire.Track{Query: q.id, Walker: uint32(bits.TrailingZeros64(q.first.set)), Steps: q.first.steps}
}

// retrace takes the step by which a walker left, and returns the one by which
// it had come, if any. An arrival is retraced only once, so a neighbour cannot
// cause more messages than the walkers did.
func (q *query) retrace(left *wire.Track) (from protocol.PeerID, came *wire.Track) {
	for i := len(q.later); i >= 0 && left != nil; i-- {
		v := &q.first
		if i > 0 {
			v = &q.later[i-1]
		}
		if v.set>>left.GetWalker()&1 == 1 && v.steps < left.GetSteps() {
			v.set = 0
			return v.from, &wire.Track{Query: q.id, Walker: left.GetWalker(), Steps: v.steps}
		}
	}
	return "", nil
}

// onDetour takes a file that follows the winning walker where the Hit does not:
// round its loops, or along a longer way than another walker took.
func (w *Walk) onDetour(from protocol.PeerID, file File, left *wire.Track) {
	q := w.queries.get(left.GetQuery())
	if q == nil || q.key != file.Key || !slices.Contains(q.sent, from) {
		return
	}
	w.pass(q, from, file)
	if back, came := q.retrace(left); came != nil {
		w.offer(back, file, came)
	}
}
