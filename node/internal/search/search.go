// Package search runs the keyword index on a peer's hashed ring. docs/search.md describes it.
package search

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"peerd/node/internal/names"
	"peerd/node/internal/rings"
	"peerd/protocol/index"
	"peerd/protocol/wire"
)

// strandedWait is how long a peer that reaches no other tries, in case one is about to connect.
const strandedWait = 2 * time.Second

// Service is one peer's keyword index. It is safe for concurrent use.
type Service struct {
	names *names.Service
	index *index.Index
}

// Open files all names under their words from now on. Call it before the host listens.
func Open(n *names.Service, log *slog.Logger) *Service {
	s := &Service{names: n}
	n.World.Do(func() {
		s.index = index.New(index.Config{Ring: n.Hashed.Ring, Catalog: n.Hashed.Catalog, Verify: n.Verify})
		n.Index = filing{s.index, n, log}
	})
	n.World.Attach(s.index.Handle)
	return s
}

// filing is the [names.Index].
type filing struct {
	*index.Index
	names *names.Service
	log   *slog.Logger
}

func (f filing) Entries(old, next *wire.Record) []*wire.Entry {
	entries, err := index.Entries(old, next, f.names.Sign)
	if err != nil {
		f.log.Error("a replaced name stays in the keyword index", "name", old.GetName(), "error", err)
	}
	return entries
}

func (filing) Admit(e *wire.Entry) bool { return index.Belongs(e) }

// Set changes how popular words are spread.
func (s *Service) Set(settings index.Settings) { s.names.World.Do(func() { s.index.Set(settings) }) }

// Stats returns the peer's figures.
func (s *Service) Stats() (stats index.Stats) {
	s.names.World.Do(func() { stats = s.index.Stats() })
	return stats
}

// Search waits for the result of a query. One that cannot be asked fails with [index.ErrBadQuery].
func (s *Service) Search(ctx context.Context, q index.Query) (index.Result, error) {
	wait := ctx
	if s.names.Stranded() {
		var stop func()
		wait, stop = context.WithTimeout(ctx, strandedWait)
		defer stop()
	}
	var cancel func()
	var bad error
	result, err := rings.Await(wait, s.names.World, func(done func(index.Result)) {
		if cancel, bad = s.index.Search(q, done); bad != nil {
			done(index.Result{})
		}
	})
	if err != nil && cancel != nil {
		s.names.World.Do(cancel)
	}
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return index.Result{}, nil
	}
	return result, errors.Join(bad, err)
}
