package task

import (
	"context"
	"time"
)

// until waits for something that wakes the task when it comes about.
func (t *Task) until(ready func() bool) error {
	for !ready() {
		if err := t.Err(); err != nil {
			return err
		}
		t.pause()
	}
	return nil
}

// Await calls start, and waits until that calls done, which it may do at once.
// If the wait fails, what was started goes on, and its answer is dropped. A task
// whose waits fail already starts nothing.
func Await[T any](t *Task, start func(done func(T))) (T, error) {
	var result T
	if err := t.Err(); err != nil {
		return result, err
	}
	answered := false
	start(func(answer T) {
		result, answered = answer, true
		t.wake()
	})
	err := t.until(func() bool { return answered })
	return result, err
}

// Call is [Await] for an operation that answers with a result and an error.
func Call[T any](t *Task, start func(done func(T, error))) (T, error) {
	var result T
	err := t.Do(func(done func(error)) {
		start(func(answer T, err error) {
			result = answer
			done(err)
		})
	})
	return result, err
}

// Do is [Await] for an operation that answers with only an error.
func (t *Task) Do(start func(done func(error))) error {
	failure, err := Await(t, start)
	if err != nil {
		return err
	}
	return failure
}

// Wait is [Await] for an operation that answers with nothing.
func (t *Task) Wait(start func(done func())) error {
	return t.Do(func(done func(error)) { start(func() { done(nil) }) })
}

// Sleep waits for d.
func (t *Task) Sleep(d time.Duration) error {
	return t.Wait(func(done func()) { t.group.env.Clock.After(d, done) })
}

// Poll waits for a condition of which nobody announces the changes.
func (t *Task) Poll(every time.Duration, ready func() bool) error {
	for !ready() {
		if err := t.Sleep(every); err != nil {
			return err
		}
	}
	return nil
}

// Within calls f, whose waits fail with [context.DeadlineExceeded] once d has passed.
func (t *Task) Within(d time.Duration, f func() error) error {
	// The clock has no cancelling, so the timer outlives the call, and must not keep the task alive.
	limit := &deadline{task: t}
	defer limit.lift()
	t.group.env.Clock.After(max(d, 0), limit.expire)
	return f()
}

type deadline struct {
	task    *Task // nil once it is lifted
	expired bool
}

func (d *deadline) expire() {
	if d.task == nil {
		return
	}
	d.expired = true
	d.task.expired++
	d.task.wake()
}

func (d *deadline) lift() {
	if d.expired {
		d.task.expired--
	}
	d.task = nil
}

// CallOrCancel is [Call] for an operation that can be cancelled, and answers then
// too. If the wait fails, it cancels the operation and still waits for that answer.
func CallOrCancel[T any](t *Task, start func(done func(T, error)) (cancel func())) (T, error) {
	var result T
	if err := t.Err(); err != nil {
		return result, err
	}
	err := t.complete(func(done func(error)) func() {
		return start(func(answer T, err error) {
			result = answer
			done(err)
		})
	})
	if err != nil && t.Err() != nil {
		err = t.Err() // the operation cannot tell a deadline from a cancellation
	}
	return result, err
}

// complete waits for an operation's answer in any case, and cancels it if the task's waits fail.
func (t *Task) complete(start func(done func(error)) (cancel func())) error {
	var result error
	answered := false
	cancel := start(func(err error) {
		result, answered = err, true
		t.wake()
	})
	if t.until(func() bool { return answered }) != nil {
		cancel()
	}
	for !answered {
		t.pause()
	}
	return result
}

// OnDisk runs work beside the loop, under the rules of [protocol.Disk]. It waits
// to the end even if the task is cancelled, so work may use the task's variables,
// and the task always learns whether a write happened.
func (t *Task) OnDisk(work func() error) error {
	return t.complete(func(done func(error)) func() {
		t.submit(work, done)
		return func() {}
	})
}

func (t *Task) submit(work func() error, done func(error)) {
	if t.disk != nil {
		t.disk.Submit(work, done)
		return
	}
	t.group.env.OnDisk(work, done)
}

// OnDiskContext is [Task.OnDisk] for long reads, which may need other peers. The
// context ends when the task's waits begin to fail.
func (t *Task) OnDiskContext(work func(context.Context) error) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	_, err := CallOrCancel(t, func(done func(struct{}, error)) func() {
		t.submit(func() error { return work(ctx) }, func(err error) { done(struct{}{}, err) })
		return cancel
	})
	return err
}
