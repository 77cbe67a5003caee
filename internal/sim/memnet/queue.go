package memnet

import (
	"slices"
	"time"

	"peerd/protocol/wire"
)

// event is a timer if call is set, and otherwise a message.
type event struct {
	due      time.Duration
	serial   uint64
	call     func()
	from, to int32
	message  *wire.Envelope
}

func (e *event) before(other *event) bool {
	return e.due < other.due || e.due == other.due && e.serial < other.serial
}

// queue orders events. The protocols use only a handful of delays, and events
// of one delay fall due in the order of their making, so a first-in first-out
// lane for each delay does the work of a heap in constant time.
type queue struct {
	now    time.Duration
	serial uint64
	lanes  []lane
}

type lane struct {
	delay  time.Duration
	events []event
	head   int // events before it have run
}

func (q *queue) push(delay time.Duration, e event) {
	i := 0
	for i < len(q.lanes) && q.lanes[i].delay != delay {
		i++
	}
	if i == len(q.lanes) {
		q.lanes = append(q.lanes, lane{delay: delay})
	}
	l := &q.lanes[i]
	if l.head > len(l.events)/2 {
		l.events, l.head = slices.Delete(l.events, 0, l.head), 0
	}
	q.serial++
	e.due, e.serial = q.now+delay, q.serial
	l.events = append(l.events, e)
}

// pop takes the next event that is due by end, and moves the clock to it.
func (q *queue) pop(end time.Duration) (event, bool) {
	var first *lane
	for i := range q.lanes {
		l := &q.lanes[i]
		if l.head < len(l.events) && (first == nil || l.events[l.head].before(&first.events[first.head])) {
			first = l
		}
	}
	if first == nil || first.events[first.head].due > end {
		return event{}, false
	}
	e := first.events[first.head]
	first.head++
	q.now = e.due
	return e, true
}
