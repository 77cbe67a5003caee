// Package call turns best-effort messages into questions that are repeated until
// they are answered or time runs out. A question may arrive more than once.
package call

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// maxOpen bounds the calls that wait for an answer; more fail at once.
const maxOpen = 4096

// Table holds one peer's open calls, whose answers are of type A.
type Table[A any] struct {
	env  protocol.Env
	last uint64
	open map[uint64]*open[A]
}

type open[A any] struct {
	to   protocol.PeerID
	done func(*A)
}

// NewTable returns an empty table.
func NewTable[A any](env protocol.Env) *Table[A] {
	// A random start keeps answers meant for an earlier process from matching.
	return &Table[A]{env: env, last: uint64(env.Rand.Uint32()), open: map[uint64]*open[A]{}}
}

// Go sends the message that build makes for a fresh call number, once for each
// of waits. It calls done exactly once, never before it returns: with the
// answer, or with nil after the last wait.
func (t *Table[A]) Go(to protocol.PeerID, waits []time.Duration, build func(number uint64) *wire.Envelope, done func(*A)) {
	if len(t.open) >= maxOpen {
		t.env.Clock.After(waits[0], func() { done(nil) })
		return
	}
	t.last++
	t.open[t.last] = &open[A]{to, done}
	t.try(t.last, build(t.last), waits)
}

func (t *Table[A]) try(number uint64, m *wire.Envelope, waits []time.Duration) {
	switch c := t.open[number]; {
	case c == nil:
	case len(waits) == 0:
		t.Answer(c.to, number, nil)
	default:
		t.env.Net.Send(c.to, m)
		t.env.Clock.After(waits[0], func() { t.try(number, m, waits[1:]) })
	}
}

// Answer ends a call, if from is the peer that was called.
func (t *Table[A]) Answer(from protocol.PeerID, number uint64, answer *A) {
	if c := t.open[number]; c != nil && c.to == from {
		delete(t.open, number)
		c.done(answer)
	}
}

// Fail ends the calls to a peer without an answer.
func (t *Table[A]) Fail(peer protocol.PeerID) {
	var numbers []uint64
	for number, c := range t.open {
		if c.to == peer {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers) // a seed replays a run
	for _, number := range numbers {
		t.Answer(peer, number, nil)
	}
}

// Each runs work for the indexes below n, at most window of them at once, and
// then calls done. work calls next once when it has finished, but not before it
// returns.
func Each(n, window int, work func(i int, next func()), done func()) {
	started, finished := 0, 0
	var next func()
	start := func() {
		started++
		work(started-1, next)
	}
	next = func() {
		finished++
		if started < n {
			start()
		} else if finished == n {
			done()
		}
	}
	if n == 0 {
		done()
	}
	for started < min(n, window) {
		start()
	}
}
