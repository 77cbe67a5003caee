package names

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"peerd/node/internal/rings"
	"peerd/protocol/wire"
)

const (
	// Failed work is tried again after waits that double from firstRetry to lastRetry.
	firstRetry = time.Second
	lastRetry  = time.Minute
	// The rings may have lost records while a peer was away. So it publishes all its
	// names again this long after it starts.
	republishAfter = time.Minute
	// After restoreSteps of the ring, it puts again those that it holds for
	// publishers that are not back by then.
	restoreSteps = 10
)

// Run finishes what a crash interrupted, and keeps this peer's names on the rings until ctx ends.
func (s *Service) Run(ctx context.Context) {
	defer context.AfterFunc(ctx, s.end)()
	var local sync.WaitGroup
	local.Go(func() { s.runChores(ctx) })
	if s.ledger.inherited {
		defer time.AfterFunc(republishAfter, s.publishAgain).Stop()
	}
	defer time.AfterFunc(restoreSteps*s.Ordered.Ring.Config().Step, s.restoreAfterStart).Stop()
	s.runRings(ctx)
	s.end()
	local.Wait()
	s.finishing.Wait()
	s.saveDeferred()
}

// runRings does the work that needs the rings.
func (s *Service) runRings(ctx context.Context) {
	for wait := firstRetry; s.awaitSeat(ctx) == nil && ctx.Err() == nil; {
		var retry <-chan time.Time
		if err := s.work(ctx); err == nil {
			wait = firstRetry
		} else if ctx.Err() == nil {
			if !errors.Is(err, errHoldersUnasked) {
				s.content.Log.Warn("could not publish some names; will try again", "in", wait, "error", err)
			}
			retry, wait = time.After(wait), min(2*wait, lastRetry)
		}
		select {
		case <-s.wake:
		case <-retry:
		case <-s.recall.nextRecheck():
		case <-ctx.Done():
		}
	}
}

func (s *Service) nudge() { signal(s.wake) }

// signal sends on a channel with room for one, and never blocks.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// ringLostRecords has all records put again: this peer's own, and those that it holds for others.
func (s *Service) ringLostRecords() {
	s.restore.Store(restoreAll)
	s.publishAgain()
}

func (s *Service) publishAgain() {
	s.lost.Store(true)
	s.nudge()
}

func (s *Service) restoreAfterStart() {
	s.restore.CompareAndSwap(restoreNone, restoreOrphans)
	s.nudge()
}

// work goes on after a failure, since the next step may need another part of the ring.
func (s *Service) work(ctx context.Context) error {
	err := errors.Join(s.flush(ctx), s.recheckProvisional(ctx))
	if s.recall.company.Load() {
		err = errors.Join(err, s.ledger.noteCompany())
	}
	for _, name := range s.ledger.dueFolders() {
		err = errors.Join(err, s.catalogue(ctx, name))
	}
	if s.lost.Swap(false) {
		if failure := s.ledger.each("", func(batch []*wire.Publication) error { return s.deliver(ctx, batch) }); failure != nil {
			s.lost.Store(true)
			err = errors.Join(err, failure)
		}
	}
	if scope := s.restore.Swap(restoreNone); scope != restoreNone {
		if failure := s.restoreHeld(ctx, scope); failure != nil {
			s.restore.CompareAndSwap(restoreNone, scope)
			err = errors.Join(err, failure)
		}
	}
	return errors.Join(err, s.recallOnce(ctx), s.reviewRecalled(ctx))
}

// flush publishes every name that is unlisted.
func (s *Service) flush(ctx context.Context) error {
	for names := range slices.Chunk(s.ledger.unlistedNames(), batchNames) {
		batch, err := s.ledger.stillUnlisted(names)
		if err == nil {
			err = s.publish(ctx, batch)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
