// Package facade is all that a front can ask of a peer. The control API, the
// dashboard and the gateway parse a request, call one method here, and render the answer.
//
// It joins the two halves of a peer, and decides nothing itself. What decides runs
// inside the event loop, in internal/usecase. What moves bytes runs on the caller's
// goroutine, in content. Every method blocks, and is safe for concurrent use.
package facade

import (
	"context"

	"peerd/internal/loop"
	"peerd/internal/task"
	"peerd/internal/usecase"
	"peerd/node/internal/activity"
	"peerd/node/internal/content"
	"peerd/node/internal/overlay"
	"peerd/node/internal/p2p"
	"peerd/store"
)

// Config holds the parts of a peer. Every field is required.
type Config struct {
	Loop        *loop.Loop
	Logic       *usecase.Peer
	Content     *content.Service
	Maintenance *content.Maintenance
	Inventory   *content.Inventory
	Store       *store.Store
	Host        *p2p.Host
	Overlay     *overlay.Overlay
	Activity    *activity.Log
	// DefaultCopies is for a put that names no number.
	DefaultCopies int
	// NoPin reports whether every put leaves its content to the pool.
	NoPin func() bool
	// Stopping is closed when the peer begins to stop.
	Stopping <-chan struct{}
	// Left is told when the peer has handed everything over, with the context of
	// the request for that. The peer must stop once that has ended.
	Left func(context.Context)
}

// Peer is one peer, as its fronts see it.
type Peer struct {
	cfg   Config
	logic *usecase.Peer // for use inside the loop
}

// New returns the facade of a peer.
func New(cfg Config) *Peer { return &Peer{cfg: cfg, logic: cfg.Logic} }

// call runs a use case inside the loop. The end of ctx cancels its task, and call
// still waits for that to return, so the use case may share the caller's variables.
func call[T any](ctx context.Context, p *Peer, useCase func(*task.Task) (T, error)) (T, error) {
	var result T
	err := p.do(ctx, func(t *task.Task) (err error) {
		result, err = useCase(t)
		return err
	})
	return result, err
}

// do is [call] for a use case with no result.
func (p *Peer) do(ctx context.Context, useCase func(*task.Task) error) error {
	l := p.cfg.Loop
	jobs := make(callerDisk, 1)
	var failure error
	var running *task.Task
	l.Do(func() {
		running = p.logic.Go(func(t *task.Task) {
			t.UseDisk(jobs)
			failure = useCase(t)
			close(jobs)
		})
	})
	defer context.AfterFunc(ctx, func() { l.Post(func() { running.Cancel() }) })()
	for {
		select {
		case job, more := <-jobs:
			if !more {
				return failure
			}
			err := job.work()
			l.Do(func() { job.done(err) })
		case <-l.Closed():
			return loop.ErrClosed
		}
	}
}

// callerDisk hands a use case's disk work to the goroutine that waits for it, and
// would otherwise idle. That spares a put two switches of threads for each write.
type callerDisk chan diskJob

type diskJob struct {
	work func() error
	done func(error)
}

func (d callerDisk) Submit(work func() error, done func(error)) { d <- diskJob{work, done} }
