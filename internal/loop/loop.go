// Package loop runs single-threaded logic in real time. It is the daemon's
// clock and disk for everything that is written against protocol.Env, and the
// simulator's event queue is its twin.
//
// Code is "inside the loop" while it runs in a function given to [Loop.Do] or
// [Loop.Post], in a timer, or in the completion of disk work. No two such
// functions run at once, so they share state without locks. None may block.
package loop

import (
	"context"
	"errors"
	"sync"
	"time"
)

// ErrClosed means that the loop ended before the answer came.
var ErrClosed = errors.New("the peer is stopping")

// Loop has no goroutine of its own: whoever has something to run takes the
// lock and runs it, which spares a switch of threads for each message.
type Loop struct {
	inside sync.Mutex // held by whoever is inside the loop
	clock  *steadyClock
	timers sharedTimers

	closed  chan struct{}
	working sync.WaitGroup // disk work, and goroutines that run posted functions

	// queueMu is never held while anything else runs, so anyone may take it.
	queueMu sync.Mutex
	queue   []func()
	// entered is set while someone is inside the loop, or on the way there, who
	// will run the queue before leaving.
	entered bool
}

// New returns a running loop.
func New() *Loop {
	return &Loop{clock: newSteadyClock(), timers: sharedTimers{epoch: time.Now(), slots: map[int64][]func(){}}, closed: make(chan struct{})}
}

// Do runs f inside the loop and waits for it. It does nothing once the loop is
// closed. It must not be called from inside the loop.
func (l *Loop) Do(f func()) {
	l.inside.Lock()
	defer l.inside.Unlock()
	if l.isClosed() {
		return
	}
	l.queueMu.Lock()
	l.entered = true
	l.queueMu.Unlock()
	f()
	for posted := l.takePosted(); len(posted) > 0; posted = l.takePosted() {
		for _, f := range posted {
			f()
		}
	}
}

func (l *Loop) takePosted() []func() {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	posted := l.queue
	l.queue = nil
	l.entered = len(posted) > 0
	return posted
}

// Post has f run inside the loop soon, after whatever was posted before. It
// never waits, so it may be called from anywhere, whatever locks are held.
func (l *Loop) Post(f func()) {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	if l.isClosed() {
		return
	}
	l.queue = append(l.queue, f)
	if !l.entered {
		l.entered = true
		l.working.Go(func() { l.Do(func() {}) })
	}
}

// Now returns a time that never goes back. Call it inside the loop.
func (l *Loop) Now() time.Time { return l.clock.now() }

// Wall returns the date, which may jump.
func (l *Loop) Wall() time.Time { return time.Now().Round(0) }

// After runs f inside the loop, d from now. From a second on, it may be up to 25 ms late.
func (l *Loop) After(d time.Duration, f func()) {
	if d <= 0 {
		l.Post(f)
		return
	}
	if d >= leastShared && d <= mostShared {
		l.timers.after(d, f, l.doEach)
		return
	}
	time.AfterFunc(d, func() { l.Do(f) })
}

func (l *Loop) doEach(due []func()) {
	for _, f := range due {
		l.Do(f)
	}
}

// Submit runs work beside the loop, and then done inside it. Call it inside the loop.
func (l *Loop) Submit(work func() error, done func(error)) {
	l.working.Go(func() {
		err := work()
		l.Do(func() { done(err) })
	})
}

// Closed is closed when the loop is.
func (l *Loop) Closed() <-chan struct{} { return l.closed }

func (l *Loop) isClosed() bool {
	select {
	case <-l.closed:
		return true
	default:
		return false
	}
}

// Close waits for the work that was submitted. Nothing runs inside the loop
// afterwards, not even the completions of that work.
func (l *Loop) Close() {
	l.inside.Lock()
	l.queueMu.Lock()
	if !l.isClosed() {
		close(l.closed)
	}
	l.queueMu.Unlock()
	l.inside.Unlock()
	l.working.Wait()
}

// Await starts something inside the loop, and waits until that calls done. If
// ctx ends first, what was started goes on and its answer is dropped.
func Await[T any](ctx context.Context, l *Loop, start func(done func(T))) (T, error) {
	results := make(chan T, 1)
	l.Do(func() { start(func(result T) { results <- result }) })
	var none T
	select {
	case result := <-results:
		return result, nil
	case <-ctx.Done():
		return none, ctx.Err()
	case <-l.closed:
		return none, ErrClosed
	}
}
