package loop

import (
	"cmp"
	"context"
	"sync"
)

// Call is [Await] for an operation that can fail and be cancelled. If ctx ends
// first, it calls cancel inside the loop and waits for the operation to end, so
// that nothing of it goes on afterwards. With a nil cancel it returns at once then.
func Call[T any](ctx context.Context, l *Loop, start func(done func(T, error)) (cancel func())) (T, error) {
	type result struct {
		value T
		err   error
	}
	results := make(chan result, 1)
	var cancel func()
	l.Do(func() { cancel = start(func(value T, err error) { results <- result{value, err} }) })
	var none T
	ended := ctx.Done()
	for {
		select {
		case r := <-results:
			if r.err != nil {
				r.err = cmp.Or(ctx.Err(), r.err) // the operation cannot tell a deadline from a cancellation
			}
			return r.value, r.err
		case <-l.closed:
			return none, ErrClosed
		case <-ended:
			if cancel == nil {
				return none, ctx.Err()
			}
			ended = nil
			l.Do(cancel)
		}
	}
}

// Go runs work beside the loop, and then done inside it. The context of work ends
// with ctx, or when cancel is called. Call it inside the loop.
func (l *Loop) Go(ctx context.Context, work func(context.Context) error, done func(error)) (cancel func()) {
	ctx, cancel = context.WithCancel(ctx)
	l.Submit(func() error {
		defer cancel()
		return work(ctx)
	}, done)
	return cancel
}

// Progress lets code inside the loop report to a function that may block, which then
// misses all but the latest report. Call stop after the last, to wait until it is shown.
func Progress(show func(done, total int)) (report func(done, total int), stop func()) {
	type step struct{ done, total int }
	latest := make(chan step, 1)
	var showing sync.WaitGroup
	showing.Go(func() {
		for s := range latest {
			show(s.done, s.total)
		}
	})
	report = func(done, total int) {
		select {
		case <-latest:
		default:
		}
		latest <- step{done, total}
	}
	return report, func() {
		close(latest)
		showing.Wait()
	}
}
