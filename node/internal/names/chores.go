package names

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
	"peerd/store"
)

// chore is what a manifest needs after its content's names have changed. It is
// written with that change, so that a crash or a failure cannot come between them.
type chore byte

const (
	recount chore = 1 // ask for the most copies that are claimed
	release chore = 2 // the same, and withdraw the content if nothing claims it
)

// saveAfter is how long rows that are not urgent wait for a write to go with.
const saveAfter = time.Second

func due(root cid.Cid, c chore) store.Row {
	return store.Row{Key: []byte(dueRow + root.KeyString()), Value: []byte{byte(c)}}
}

func finished(root cid.Cid) store.Row { return store.Row{Key: []byte(dueRow + root.KeyString())} }

// retryLater has a content's intents and its chore done in the background.
func (s *Service) retryLater(root cid.Cid) {
	s.unfinished.add(root)
	signal(s.chores)
}

func (s *Service) awaitResumed(ctx context.Context) error {
	select {
	case <-s.resumed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// runChores does the work that needs no ring, until ctx ends.
func (s *Service) runChores(ctx context.Context) {
	s.resume(ctx)
	close(s.resumed)
	for wait := saveAfter; ; {
		select {
		case <-s.chores:
		case <-ctx.Done():
			return
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
		s.saveDeferred()
		roots := s.unfinished.take()
		if len(roots) > 0 && !s.staysStranded(ctx) {
			_ = s.recallAll(ctx) // a removal may have come with a backup, and the content be named again since
		}
		if s.finishAll(ctx, roots) {
			wait = saveAfter
		} else {
			wait = min(2*wait, lastRetry)
		}
	}
}

// resume finishes the puts that the last run left undone, before any new one can
// overtake them. Removals wait for holders, so they are left to the background.
func (s *Service) resume(ctx context.Context) {
	puts := map[cid.Cid]bool{}
	err := errors.Join(
		s.ledger.scan(intentRow, "", func(rest string, _ []byte) bool {
			if _, root, err := cid.CidFromBytes([]byte(rest)); err == nil {
				puts[root] = true
			}
			return true
		}),
		s.ledger.scan(dueRow, "", func(rest string, value []byte) bool {
			switch root, err := cid.Cast([]byte(rest)); {
			case err != nil: // a damaged key names nothing to finish
			case chore(firstByte(value)) == release:
				s.retryLater(root)
			default:
				puts[root] = true
			}
			return true
		}),
	)
	if err != nil {
		s.content.Log.Error("could not read which puts and removals are unfinished", "error", err)
	}
	s.finishAll(ctx, puts)
	signal(s.chores)
}

// finishAll reports whether all succeeded. The others are tried again.
func (s *Service) finishAll(ctx context.Context, roots map[cid.Cid]bool) bool {
	all := true
	for root := range roots {
		if err := s.finish(ctx, root); err != nil && ctx.Err() == nil {
			s.content.Log.Warn("could not finish a put or a removal; will try again", "cid", root, "error", err)
			s.retryLater(root)
			all = false
		}
		s.nudge()
	}
	return all
}

// finish carries out a content's intents if it got pinned, drops them if not, and does its chore.
func (s *Service) finish(ctx context.Context, root cid.Cid) error {
	defer s.changing.lock(root)()
	var intents []*wire.Publication
	err := s.ledger.scan(intentRow+root.KeyString(), "", func(_ string, value []byte) bool {
		intent := new(wire.Publication)
		if proto.Unmarshal(value, intent) == nil { // a damaged one was never acknowledged
			intents = append(intents, intent)
		}
		return true
	})
	for _, intent := range intents {
		if err == nil && s.pinned(root) {
			_, _, err = s.record(intent)
		} else if err == nil {
			err = s.ledger.save(store.Row{Key: intentKey(intent.GetRecord())})
		}
	}
	if err != nil {
		return err
	}
	return s.doChore(ctx, root)
}

// doChore needs the content locked.
func (s *Service) doChore(ctx context.Context, root cid.Cid) error {
	raw, err := s.ledger.table.Get(finished(root).Key)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil
	case err != nil:
		return err
	case chore(firstByte(raw)) == release:
		_, err := s.release(ctx, root)
		return err
	case !s.pinned(root) && !s.content.Copies.Published(root): // a put without a name ended before its pin
		return s.ledger.save(unnamedClaim(root, 0), finished(root))
	}
	c, err := s.ledger.claimsOn(root)
	if err == nil && c.copies > 0 {
		err = s.recount(root, c)
	}
	if err != nil {
		return err
	}
	return s.ledger.save(finished(root))
}

func (s *Service) saveDeferred() {
	if err := errors.Join(s.ledger.save(), s.held.save()); err != nil {
		s.content.Log.Debug("could not save some notes on names; they go with the next", "error", err)
	}
}
