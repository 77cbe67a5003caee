package loop

import (
	"context"
	"errors"
	"testing"
)

func TestACallWhoseContextEndsWaitsForItsWorkToStop(t *testing.T) {
	l := New()
	defer l.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 0)
	defer cancel()
	stopped, err := Call(ctx, l, func(done func(bool, error)) func() {
		work := func(ctx context.Context) error {
			<-ctx.Done()
			return ctx.Err()
		}
		return l.Go(context.Background(), work, func(err error) { done(true, err) })
	})
	if !stopped || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("stopped: %v, with %v", stopped, err)
	}
}

func TestACallThatCannotBeCancelledIsLeftRunning(t *testing.T) {
	l := New()
	never := func(func(int, error)) func() { return nil }
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Call(ctx, l, never); !errors.Is(err, context.Canceled) {
		t.Errorf("with an ended context: %v", err)
	}
	l.Close()
	if _, err := Call(t.Context(), l, never); !errors.Is(err, ErrClosed) {
		t.Errorf("on a closed loop: %v", err)
	}
}

func TestProgressNeverWaitsAndEndsWithTheLastReport(t *testing.T) {
	blocked := make(chan struct{})
	last := 0
	report, stop := Progress(func(done, _ int) {
		<-blocked
		last = done
	})
	for done := 1; done <= 100; done++ {
		report(done, 100)
	}
	close(blocked)
	stop()
	if last != 100 {
		t.Errorf("the last report shown was %d", last)
	}
}
