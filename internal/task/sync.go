package task

import "slices"

// Cond lets tasks wait for a change of state that they share. The zero value is ready.
type Cond struct{ waiters []*Task }

// Wait returns once ready does. It asks again after each [Cond.Broadcast].
func (c *Cond) Wait(t *Task, ready func() bool) error {
	if ready() {
		return nil
	}
	c.waiters = append(c.waiters, t)
	defer func() {
		c.waiters = slices.DeleteFunc(c.waiters, func(waiter *Task) bool { return waiter == t })
	}()
	return t.until(ready)
}

// Broadcast says that the state has changed.
func (c *Cond) Broadcast() {
	for _, t := range c.waiters {
		t.wake()
	}
}

// Flag is a boolean that tasks can wait for. The zero value is not set.
type Flag struct {
	set     bool
	changed Cond
}

// Set sets the flag.
func (f *Flag) Set() {
	f.set = true
	f.changed.Broadcast()
}

// Clear undoes [Flag.Set].
func (f *Flag) Clear() { f.set = false }

// IsSet reports whether the flag is set.
func (f *Flag) IsSet() bool { return f.set }

// Wait returns once the flag is set.
func (f *Flag) Wait(t *Task) error { return f.changed.Wait(t, f.IsSet) }

// Mutex keeps other tasks out of a sequence of steps that has waits in it. Tasks
// get it in the order of asking. The zero value is unlocked.
type Mutex struct {
	queue []*Task // the first has the lock
}

// Lock waits for the lock even if the task is cancelled. It is for locks that are
// held only briefly, or during other waits that end.
func (m *Mutex) Lock(t *Task) {
	m.queue = append(m.queue, t)
	for m.queue[0] != t {
		t.pause()
	}
}

// LockUnlessCancelled is [Mutex.Lock], but fails as other waits do.
func (m *Mutex) LockUnlessCancelled(t *Task) error {
	m.queue = append(m.queue, t)
	err := t.until(func() bool { return m.queue[0] == t })
	if err != nil {
		m.queue = slices.DeleteFunc(m.queue, func(waiter *Task) bool { return waiter == t })
	}
	return err
}

// Unlock passes the lock on.
func (m *Mutex) Unlock() {
	m.queue = slices.Delete(m.queue, 0, 1)
	if len(m.queue) > 0 {
		m.queue[0].wake()
	}
}

// Idle reports whether no task has the lock or waits for it.
func (m *Mutex) Idle() bool { return len(m.queue) == 0 }

// Future is the result of a task that others may wait for, or stop waiting for
// while it goes on.
type Future[T any] struct {
	done   Flag
	result T
	err    error
}

// Start is [Group.Go] for a task that has a result.
func Start[T any](g *Group, run func(*Task) (T, error)) *Future[T] {
	f := new(Future[T])
	g.Go(func(t *Task) {
		f.result, f.err = run(t)
		f.done.Set()
	})
	return f
}

// Wait returns what the task returned.
func (f *Future[T]) Wait(t *Task) (T, error) {
	if err := f.done.Wait(t); err != nil {
		var none T
		return none, err
	}
	return f.result, f.err
}

// Join is [Future.Wait], but waits even if t is cancelled.
func (f *Future[T]) Join(t *Task) (T, error) {
	for !f.done.IsSet() {
		f.done.changed.waiters = append(f.done.changed.waiters, t)
		t.pause()
	}
	return f.result, f.err
}
