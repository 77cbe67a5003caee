// Package task lets logic on a [protocol.Env] wait in straight-line code. A use
// case such as a put is a long sequence of steps that each answer later, and
// would be unreadable as a chain of callbacks.
//
// A task is a coroutine. It is running, waiting or ended. It runs inside the
// event loop, and gives the loop back only by calling a function that takes its
// [Task]: between two such calls, no other task, timer or message runs.
//
// A task is always started and resumed through Clock.After(0), never from within
// the call that ends its wait. So a protocol is never re-entered from one of its
// own callbacks, and the order of tasks is that of the clock's events, which a
// seed replays.
//
// Everything here must be called inside the loop. Go forbids resuming a coroutine
// from a goroutine that is locked to its thread, so none of those may enter the loop.
package task

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
	"runtime/debug"
	"slices"

	"peerd/protocol"
)

// Group owns the tasks of one peer.
type Group struct {
	env     protocol.Env
	tasks   map[*Task]bool // those that have not ended
	started uint64

	stopping bool
	stopped  func() // if not nil, it is called when no task is left
	killed   bool
}

// NewGroup returns a group with no tasks.
func NewGroup(env protocol.Env) *Group { return &Group{env: env, tasks: map[*Task]bool{}} }

// Task is what a coroutine waits with. Only [Task.Cancel] may be called by others.
type Task struct {
	group  *Group
	number uint64
	disk   protocol.Disk // if not nil, it takes the place of the Env's

	// The three sides of the coroutine.
	resume  func() (struct{}, bool)
	suspend func(struct{}) bool
	kill    func()

	// waiting is set from when the task suspends until its resumption is scheduled.
	waiting   bool
	cancelled bool
	// expired counts the enclosing calls of [Task.Within] whose time is up.
	expired int
}

// killed is the panic that unwinds a task after [Group.Kill].
type killed struct{}

// Go starts a task, soon. In a group that is stopping, it starts out cancelled.
func (g *Group) Go(run func(*Task)) *Task {
	g.started++
	t := &Task{group: g, number: g.started, waiting: true, cancelled: g.stopping}
	if g.killed {
		return t
	}
	g.tasks[t] = true
	t.resume, t.kill = iter.Pull(func(suspend func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != (killed{}) {
				// The panic goes on in whoever resumed the task, and would show only that stack.
				panic(fmt.Sprintf("%v\n\nin a task:\n%s", cause, debug.Stack()))
			}
		}()
		t.suspend = suspend
		run(t)
	})
	t.wake()
	return t
}

// Stop cancels every task, and calls done when all have returned.
func (g *Group) Stop(done func()) {
	g.stopping, g.stopped = true, done
	for _, t := range g.inOrder() {
		t.Cancel()
	}
	g.env.Clock.After(0, g.reportStopped)
}

func (g *Group) reportStopped() {
	allReturned := len(g.tasks) == 0 && !g.killed
	if done := g.stopped; done != nil && allReturned {
		g.stopped = nil
		done()
	}
}

// Kill ends every task where it waits, as a crash would. Only their deferred
// calls run. It does not wait for disk work, so the daemon uses [Group.Stop].
// No task may call it.
func (g *Group) Kill() {
	g.killed = true
	for _, t := range g.inOrder() {
		t.kill()
	}
	clear(g.tasks)
}

func (g *Group) inOrder() []*Task {
	return slices.SortedFunc(maps.Keys(g.tasks), func(a, b *Task) int { return cmp.Compare(a.number, b.number) })
}

// UseDisk has the task's disk work run by d. That gets one piece at a time.
func (t *Task) UseDisk(d protocol.Disk) { t.disk = d }

// Cancel makes the task's waits fail with [context.Canceled], now and from now on.
func (t *Task) Cancel() {
	t.cancelled = true
	t.wake()
}

// Err returns why the task's waits fail, or nil: [context.Canceled], or
// [context.DeadlineExceeded] inside a [Task.Within] whose time is up.
func (t *Task) Err() error {
	switch {
	case t.cancelled:
		return context.Canceled
	case t.expired > 0:
		return context.DeadlineExceeded
	}
	return nil
}

// wake has a waiting task look again at what it waits for. A needless call is harmless.
func (t *Task) wake() {
	if !t.waiting || t.group.killed {
		return
	}
	t.waiting = false
	t.group.env.Clock.After(0, t.step)
}

// step runs the task until it waits or ends.
func (t *Task) step() {
	if _, suspended := t.resume(); !suspended {
		delete(t.group.tasks, t)
		t.group.reportStopped()
	}
}

// pause gives the loop back until the next wake.
func (t *Task) pause() {
	t.waiting = true
	if !t.suspend(struct{}{}) {
		panic(killed{})
	}
}
