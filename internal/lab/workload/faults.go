package workload

import (
	"context"
	"errors"
)

// faults restarts peers and splits the network at fixed points among the
// requests. Only the goroutine that hands out requests calls it.
//
// Each restart has an equal stretch of the requests. The peer is away for the
// first half of that, and comes back during the second.
type faults struct {
	*run
	split bool
	// restarted counts the restarts begun. away is the latest one's peer until
	// it is known to be back, and otherwise -1.
	restarted, away int
	returning       chan error // has the outcome of its start; nil before that
}

func newFaults(r *run) *faults { return &faults{run: r, away: -1} }

// before does what is due before request i.
func (f *faults) before(ctx context.Context, i int) error {
	n := len(f.requests)
	if split := len(f.minority) > 0 && 3*i >= n && 3*i < 2*n; split != f.split {
		if err := f.partition(ctx, split); err != nil {
			return err
		}
	}
	for f.restarted < len(f.restarts) && f.restarted*n < (i+1)*len(f.restarts) {
		if err := f.stopNext(ctx); err != nil {
			return err
		}
	}
	if 2*i*len(f.restarts) >= (2*f.restarted-1)*n {
		f.beginReturn(ctx)
	}
	if len(f.returning) > 0 {
		return f.awaitReturn(ctx)
	}
	return nil
}

// available returns the peer that takes a request: one that is away cannot.
func (f *faults) available(peer int) int {
	if peer == f.away {
		return (peer + 1) % f.bed.Size()
	}
	return peer
}

// stopNext lets the peer's own requests end, as its user would. Those that it
// serves for others are cut short.
func (f *faults) stopNext(ctx context.Context) error {
	if err := f.awaitReturn(ctx); err != nil {
		return err
	}
	peer := f.restarts[f.restarted]
	f.restarted++
	f.asked[peer].Wait()
	if err := f.meter.read(ctx, peer); err != nil {
		return err
	}
	f.meter.restart(peer)
	f.away = peer
	return f.bed.Stop(context.WithoutCancel(ctx), peer) // a stop that is cut short could overtake the start
}

func (f *faults) beginReturn(ctx context.Context) {
	if f.away < 0 || f.returning != nil {
		return
	}
	peer, outcome := f.away, make(chan error, 1)
	f.returning = outcome
	go func() { outcome <- f.bed.Start(context.WithoutCancel(ctx), peer) }()
}

func (f *faults) awaitReturn(ctx context.Context) error {
	f.beginReturn(ctx)
	if f.returning == nil {
		return nil
	}
	err := <-f.returning
	f.away, f.returning = -1, nil
	return err
}

// partition splits or heals. The requests under way end first, or those that
// the partition holds up would just outwait it.
func (f *faults) partition(ctx context.Context, split bool) error {
	if err := f.awaitReturn(ctx); err != nil {
		return err
	}
	for i := range f.asked {
		f.asked[i].Wait()
	}
	f.split = true
	minority := f.minority
	if !split {
		minority = nil
	}
	err := f.bed.Partition(ctx, minority)
	if err == nil && !split {
		f.split = false
	}
	return err
}

func (f *faults) undo(ctx context.Context) error {
	err := f.awaitReturn(ctx)
	if f.split {
		err = errors.Join(err, f.partition(ctx, false))
	}
	return err
}
