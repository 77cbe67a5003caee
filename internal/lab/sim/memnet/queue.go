package memnet

import (
	"slices"
	"time"

	"peerd/protocol/wire"
)

// event is a timer if call is set, and otherwise a message.
type event struct {
	turn
	call     func()
	owner    *process // of a timer, or nil
	from, to int32
	message  *wire.Envelope
}

// turn is an event's place in the order of all events.
type turn struct {
	due    time.Duration
	serial uint64
}

func (t turn) before(other turn) bool {
	return t.due < other.due || t.due == other.due && t.serial < other.serial
}

// queue orders events. The protocols use few distinct delays, and events of one
// delay fall due in the order of their making. So each delay has a first-in
// first-out lane, and only the lanes need a heap.
type queue struct {
	now    time.Duration
	serial uint64
	lanes  map[time.Duration]*lane
	last   *lane     // pushed to
	heap   []waiting // the lanes that have events
}

type lane struct {
	delay  time.Duration
	events []event
	head   int // events before it have run
}

// waiting is a lane, with the turn of its first event.
type waiting struct {
	turn
	lane *lane
}

func (q *queue) laneOf(delay time.Duration) *lane {
	if q.last != nil && q.last.delay == delay {
		return q.last
	}
	q.last = q.lanes[delay]
	if q.last == nil {
		if q.lanes == nil {
			q.lanes = map[time.Duration]*lane{}
		}
		q.last = &lane{delay: delay}
		q.lanes[delay] = q.last
	}
	return q.last
}

func (q *queue) push(delay time.Duration, e event) {
	l := q.laneOf(delay)
	if l.head > len(l.events)/2 {
		l.events, l.head = slices.Delete(l.events, 0, l.head), 0
	}
	q.serial++
	e.turn = turn{q.now + delay, q.serial}
	l.events = append(l.events, e)
	if len(l.events)-l.head > 1 {
		return
	}
	q.heap = append(q.heap, waiting{e.turn, l})
	for i := len(q.heap) - 1; i > 0 && q.heap[i].before(q.heap[(i-1)/2].turn); i = (i - 1) / 2 {
		q.heap[i], q.heap[(i-1)/2] = q.heap[(i-1)/2], q.heap[i]
	}
}

// pop takes the next event that is due by end, and moves the clock to it.
func (q *queue) pop(end time.Duration) (event, bool) {
	if len(q.heap) == 0 || q.heap[0].due > end {
		return event{}, false
	}
	l := q.heap[0].lane
	e := l.events[l.head]
	l.head++
	if l.head < len(l.events) {
		q.heap[0].turn = l.events[l.head].turn
	} else {
		q.heap[0] = q.heap[len(q.heap)-1]
		q.heap = q.heap[:len(q.heap)-1]
	}
	q.sink()
	q.now = e.due
	return e, true
}

// sink restores the heap after its top has changed. It is the simulator's
// innermost loop, where container/heap's interface calls would show.
func (q *queue) sink() {
	h := q.heap
	for i, child := 0, 1; child < len(h); i, child = child, 2*child+1 {
		if child+1 < len(h) && h[child+1].before(h[child].turn) {
			child++
		}
		if !h[child].before(h[i].turn) {
			return
		}
		h[i], h[child] = h[child], h[i]
	}
}
