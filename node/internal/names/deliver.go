package names

import (
	"cmp"
	"context"
	"errors"
	"time"

	"peerd/node/internal/rings"
	"peerd/protocol/wire"
)

const (
	// Failed work is tried again after waits that double from firstRetry to lastRetry.
	firstRetry = time.Second
	lastRetry  = time.Minute
	// A peer publishes all its names again this long after it starts, since the
	// ring may have lost some while it was away.
	republishAfter = time.Minute
)

// Run keeps this peer's names on the rings until ctx ends.
func (s *Service) Run(ctx context.Context) {
	if s.ledger.inherited {
		defer time.AfterFunc(republishAfter, s.publishAgain).Stop()
	}
	for wait := firstRetry; s.awaitSeat(ctx) == nil && ctx.Err() == nil; {
		var retry <-chan time.Time
		if err := s.work(ctx); err == nil {
			wait = firstRetry
		} else if ctx.Err() == nil {
			s.content.Log.Warn("could not publish some names; will try again", "in", wait, "error", err)
			retry, wait = time.After(wait), min(2*wait, lastRetry)
		}
		select {
		case <-s.wake:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

func (s *Service) nudge() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Service) publishAgain() {
	s.lost.Store(true)
	s.nudge()
}

func (s *Service) work(ctx context.Context) (err error) {
	if err := s.flush(ctx); err != nil {
		return err
	}
	for _, name := range s.ledger.dueFolders() {
		err = errors.Join(err, s.catalogue(ctx, name))
	}
	if s.lost.Swap(false) {
		if failure := s.ledger.each("", func(batch []*wire.Publication) error { return s.deliver(ctx, batch) }); failure != nil {
			s.lost.Store(true)
			return failure
		}
	}
	return err
}

// flush delivers every name that is unlisted.
func (s *Service) flush(ctx context.Context) error {
	for {
		batch, err := s.ledger.nextUnlisted()
		if err != nil || len(batch) == 0 {
			return err
		}
		if err := s.deliver(ctx, batch); err != nil {
			return err
		}
		if err := s.ledger.listed(batch); err != nil {
			return err
		}
	}
}

// deliver returns once both rings have some publications. Repeating it is harmless.
func (s *Service) deliver(ctx context.Context, batch []*wire.Publication) error {
	var ordered, hashed []*wire.Entry
	for _, p := range batch {
		r := p.GetRecord()
		if ordered = append(ordered, &wire.Entry{Record: r}); inFolder(r) {
			hashed = append(hashed, &wire.Entry{Prefix: []byte(insidePrefix(r.GetCid())), Record: r})
		}
		if s.Index == nil {
			continue
		}
		if len(p.GetReplaced()) == 0 {
			hashed = append(hashed, s.Index.Entries(nil, r)...)
		}
		for _, old := range p.GetReplaced() {
			hashed = append(hashed, s.Index.Entries(old, r)...)
		}
	}
	if err := s.awaitSeat(ctx); err != nil {
		return err
	}
	failure, err := rings.Await(ctx, s.World, func(done func(error)) {
		var first error
		waiting := 2
		both := func(err error) {
			if first, waiting = cmp.Or(first, err), waiting-1; waiting == 0 {
				done(first)
			}
		}
		s.Ordered.Catalog.Put(ordered, both)
		s.Hashed.Catalog.Put(hashed, both)
	})
	return cmp.Or(err, failure)
}
