package copies

import (
	"context"
	"time"
)

// noTimeout makes [Machine.await] wait for as long as it takes.
const noTimeout = 0

// wait is an operation that goes on when a condition holds.
type wait struct {
	ready   func() bool
	then    func()
	expired bool
}

// await calls then in the first step in which ready holds, or after a timeout.
// Nothing runs between the two, so then may rely on what ready saw.
func (m *Machine) await(timeout time.Duration, ready func() bool, then func()) {
	w := &wait{ready: ready, then: then}
	m.waits = append(m.waits, w)
	if timeout != noTimeout {
		m.after(timeout, func() { w.expired = true })
	}
	m.wake()
}

// soon calls f in the next step.
func (m *Machine) soon(f func()) { m.await(noTimeout, func() bool { return true }, f) }

func (m *Machine) endWaits() {
	waits := m.waits
	m.waits = nil
	var left []*wait
	for _, w := range waits {
		if !w.expired && !w.ready() {
			left = append(left, w)
			continue
		}
		w.then()
		m.wake() // it may have done what an earlier one waits for
	}
	m.waits = append(left, m.waits...)
}

// operation is what a caller can cancel.
type operation struct{ cancelled bool }

func (m *Machine) newOperation() (op *operation, cancel func()) {
	op = new(operation)
	return op, func() {
		op.cancelled = true
		m.wake()
	}
}

func (op *operation) err() error {
	if op.cancelled {
		return context.Canceled
	}
	return nil
}

func (m *Machine) now() time.Time { return m.env.Clock.Now() }

// resume runs what follows a timer or a completion, and then a step.
func (m *Machine) resume(f func()) {
	if !m.closed {
		f()
		m.wake()
	}
}

func (m *Machine) after(d time.Duration, f func()) { m.env.Clock.After(d, func() { m.resume(f) }) }

func (m *Machine) onDisk(work func() error, done func(error)) {
	m.diskWork++
	m.env.OnDisk(work, func(err error) {
		m.diskWork--
		m.resume(func() { done(err) })
	})
}

// alarm is a timer that can be moved, on a clock whose timers cannot be cancelled.
// Moving it to a later time, as each message from a partner does, costs nothing.
type alarm struct {
	ring func()
	at   time.Time // zero unless it is set
	// timerAt is when the earliest timer fires, or zero. Any later one is stale.
	timerAt time.Time
}

func (m *Machine) setAlarm(a *alarm, at time.Time) {
	a.at = at
	if !a.timerAt.IsZero() && !at.Before(a.timerAt) {
		return
	}
	a.timerAt = at
	m.after(max(at.Sub(m.now()), 0), func() {
		if !a.timerAt.Equal(at) {
			return
		}
		a.timerAt = time.Time{}
		if a.at.After(at) {
			m.setAlarm(a, a.at)
			return
		}
		a.at = time.Time{}
		a.ring()
	})
}

// advanceAlarm makes an alarm ring no later than at.
func (m *Machine) advanceAlarm(a *alarm, at time.Time) {
	if a.at.IsZero() || at.Before(a.at) {
		m.setAlarm(a, at)
	}
}
