// Package rings connects a [ringset.Set] to the daemon's host, transport and
// store, and lets code outside the loop wait for it.
package rings

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"peerd/internal/loop"
	"peerd/internal/ringset"
	"peerd/node/internal/transport"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// leaveOnClose is how long a peer that stops spends on handing over.
const leaveOnClose = 3 * time.Second

// Config connects a [World] to the rest of its peer.
type Config struct {
	Transport *transport.Transport
	Loop      *loop.Loop
	// The rest are those of [ringset.Config].
	Step      time.Duration
	Fault     func() error
	Returning bool
	Log       *slog.Logger
}

// Place is a peer's side of one ring. Use it only inside [World.Do].
type Place = ringset.Place

// World carries all the rings of one peer. It is safe for concurrent use.
type World struct {
	// Set is for use inside the loop.
	Set *ringset.Set
	cfg Config
}

// New returns a world with no rings. Call it before the host listens.
func New(cfg Config) *World {
	set := ringset.New(ringset.Config{
		Env: cfg.Transport.Env(), Network: cfg.Transport, Step: cfg.Step, Fault: cfg.Fault, Returning: cfg.Returning, Log: cfg.Log,
	})
	cfg.Transport.Attach(transport.Receiver{
		Handle: set.Handle, Connected: set.Connected, Disconnected: set.Disconnected, Unreachable: set.Unreachable, Stopped: set.Stopped,
	})
	return &World{Set: set, cfg: cfg}
}

// Env is for protocols that run beside the rings, inside [World.Do].
func (w *World) Env() protocol.Env { return w.cfg.Transport.Env() }

// Attach has every message shown to handle, inside [World.Do].
func (w *World) Attach(handle func(from protocol.PeerID, m *wire.Envelope)) {
	w.cfg.Transport.Attach(transport.Receiver{Handle: handle})
}

// Open is [ringset.Set.Open].
func (w *World) Open(r ring.Config, c catalog.Config) (p Place, err error) {
	w.Do(func() { p, err = w.Set.Open(r, c) })
	return p, err
}

// Do runs f inside the loop.
func (w *World) Do(f func()) { w.cfg.Loop.Do(f) }

// Await starts something inside the loop, and waits until that calls done.
func Await[T any](ctx context.Context, w *World, start func(done func(T))) (T, error) {
	return loop.Await(ctx, w.cfg.Loop, start)
}

// Join starts the transport and takes the peer onto the rings, once the host listens.
func (w *World) Join(first bool) {
	w.Do(func() {
		w.cfg.Transport.Start()
		w.Set.Join(first)
	})
}

// Leave takes the peer off the rings for good, and waits until other peers have
// its records. If ctx ends first, the backups step in as after a crash.
func (w *World) Leave(ctx context.Context) error { return w.wait(ctx, w.Set.Retire) }

func (w *World) wait(ctx context.Context, start func(done func())) error {
	_, err := Await(ctx, w, func(done func(struct{})) {
		start(func() { done(struct{}{}) })
	})
	return err
}

// AcceptLoss is [ringset.Set.AcceptLoss].
func (w *World) AcceptLoss(ctx context.Context) (whole bool, err error) {
	return Await(ctx, w, w.Set.AcceptLoss)
}

// Close leaves the rings and closes the loop. Nothing calls into the protocols afterwards.
func (w *World) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveOnClose)
	defer cancel()
	if errors.Is(w.wait(ctx, w.Set.Leave), context.DeadlineExceeded) {
		w.cfg.Log.Info("stopping before all records were handed over; their backups take over")
	}
	w.Do(w.Set.Close)
	w.cfg.Loop.Close()
}
