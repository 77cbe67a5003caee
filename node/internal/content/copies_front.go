package content

import (
	"context"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/loop"
	"peerd/protocol/copies"
)

// Copies is the way to a [copies.Machine] from outside the loop. Its methods are
// the machine's, and wait for their results.
type Copies struct {
	// Machine is for use inside the loop.
	Machine *copies.Machine
	loop    *loop.Loop
	// stop ends the work that the machine has started beside the loop.
	stop func()
}

func read[T any](c *Copies, get func() T) (value T) {
	c.loop.Do(func() { value = get() })
	return value
}

// Start is [copies.Machine.Start].
func (c *Copies) Start() { c.loop.Do(c.Machine.Start) }

// Close is [copies.Machine.Close]. Call it before the loop is closed.
func (c *Copies) Close() error {
	defer c.stop()
	return c.wait(c.Machine.Close)
}

func (c *Copies) wait(start func(done func(error))) error {
	failure, err := loop.Await(context.Background(), c.loop, start)
	if err != nil {
		return err
	}
	return failure
}

// Set is [copies.Machine.Set].
func (c *Copies) Set(settings copies.Settings) { c.loop.Do(func() { c.Machine.Set(settings) }) }

// SetDeparting is [copies.Machine.SetDeparting].
func (c *Copies) SetDeparting(departing bool) {
	c.loop.Do(func() { c.Machine.SetDeparting(departing) })
}

// Changed is [copies.Machine.Changed]. It may be called whatever locks are held.
func (c *Copies) Changed(root cid.Cid) { c.loop.Post(func() { c.Machine.Changed(root) }) }

// Met is [copies.Machine.Met].
func (c *Copies) Met(id peer.ID) { c.loop.Post(func() { c.Machine.Met(id) }) }

// Counts is [copies.Machine.Counts].
func (c *Copies) Counts(root cid.Cid) bool {
	return read(c, func() bool { return c.Machine.Counts(root) })
}

// Published is [copies.Machine.Published].
func (c *Copies) Published(root cid.Cid) bool {
	return read(c, func() bool { return c.Machine.Published(root) })
}

// Standing is [copies.Machine.Standing].
func (c *Copies) Standing(root cid.Cid, publisher peer.ID) copies.Standing {
	return read(c, func() copies.Standing { return c.Machine.Standing(root, publisher) })
}

// Shortfalls is [copies.Machine.Shortfalls].
func (c *Copies) Shortfalls() []copies.Shortfall { return read(c, c.Machine.Shortfalls) }

// Short is [copies.Machine.Short].
func (c *Copies) Short() int { return read(c, c.Machine.Short) }

// Declare is [copies.Machine.Declare].
func (c *Copies) Declare(root cid.Cid, n int) error {
	return c.wait(func(done func(error)) { c.Machine.Declare(root, n, done) })
}

// Place is [copies.Machine.Place].
func (c *Copies) Place(ctx context.Context, root cid.Cid) (copies.Outcome, error) {
	return loop.Call(ctx, c.loop, func(done func(copies.Outcome, error)) func() { return c.Machine.Place(root, done) })
}

// Publish is [copies.Machine.Publish].
func (c *Copies) Publish(ctx context.Context, root cid.Cid, n int) (copies.Outcome, error) {
	return loop.Call(ctx, c.loop, func(done func(copies.Outcome, error)) func() { return c.Machine.Publish(root, n, done) })
}

// Withdraw is [copies.Machine.Withdraw].
func (c *Copies) Withdraw(ctx context.Context, root cid.Cid) (unaware int, err error) {
	return loop.Call(ctx, c.loop, func(done func(int, error)) func() { return c.Machine.Withdraw(root, done) })
}

// Locate is [copies.Machine.Locate]. A peer that is stopping finds nothing.
func (c *Copies) Locate(ctx context.Context, root cid.Cid) []copies.Holder {
	holders, _ := loop.Call(ctx, c.loop, func(done func([]copies.Holder, error)) func() {
		return c.Machine.Locate(root, func(holders []copies.Holder) { done(holders, nil) })
	})
	return holders
}

// KeptElsewhere is [copies.Machine.KeptElsewhere]. A peer that is stopping finds nothing.
func (c *Copies) KeptElsewhere(ctx context.Context, root cid.Cid) bool {
	kept, _ := loop.Call(ctx, c.loop, func(done func(bool, error)) func() {
		return c.Machine.KeptElsewhere(root, func(kept bool) { done(kept, nil) })
	})
	return kept
}

// Unpin is [copies.Machine.Unpin].
func (c *Copies) Unpin(ctx context.Context, root cid.Cid, named bool, unpin func() error) (last bool, err error) {
	return loop.Call(ctx, c.loop, func(done func(bool, error)) func() { return c.Machine.Unpin(root, named, unpin, done) })
}

// Leave is [copies.Machine.Leave]. progress runs outside the loop, and misses the
// steps that are made while it blocks.
func (c *Copies) Leave(ctx context.Context, progress func(done, total int)) (copies.Departure, error) {
	report, stop := loop.Progress(progress)
	defer stop()
	return loop.Call(ctx, c.loop, func(done func(copies.Departure, error)) func() { return c.Machine.Leave(report, done) })
}
