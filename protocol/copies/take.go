package copies

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// maxAccepted bounds the copies accepted and not yet stored. Of those,
	// maxTakes are fetched at once, and maxUrgentTakes more for waiting people.
	maxAccepted    = 4096
	maxTakes       = 4
	maxUrgentTakes = 16
	// retryTakeAfter keeps a copy that failed from being fetched over and over.
	retryTakeAfter = time.Minute
)

// startTake fetches the file of a holding that is mine.
func (s *Service) startTake(h *holding, urgent bool) {
	size, places := int64(h.terms.size), s.takes
	if urgent {
		places = s.urgentTakes
	}
	var ctx context.Context
	ctx, h.taking = context.WithCancel(s.ctx)
	s.promised += size
	s.accepted++
	s.running.Go(func() {
		var err error
		select {
		case places <- struct{}{}:
			// The holding is on disk first, or a restart would take the copy for a stray one.
			if err = s.save(); err == nil {
				err = s.cfg.Store.Take(ctx, h.root, size, s.sources(h), urgent)
			}
			<-places
		case <-ctx.Done():
			err = ctx.Err()
		}
		s.endTake(h, size, err)
	})
}

func (s *Service) sources(h *holding) (ids []peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, state := range h.others.all() {
		if state != none && state != taking && !s.partners[id].away() {
			ids = append(ids, id)
		}
	}
	return ids
}

func (s *Service) endTake(h *holding, size int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h.taking()
	h.taking = nil
	s.promised -= size
	s.accepted--
	switch {
	case err == nil:
		h.undeleted = !h.mine // it was withdrawn too late to stop it
		s.cfg.Did("taken")
		s.cfg.Log.Debug("took a copy", "cid", h.root)
	case s.ctx.Err() == nil && !h.withdrawn():
		s.cfg.Did("failed")
		s.cfg.Log.Warn("could not take a copy", "cid", h.root, "error", err)
		if errors.Is(err, ErrOversized) && h.publisher != s.self {
			s.cfg.Misbehaved(h.publisher, err)
		}
		if len(s.failed) >= maxAccepted {
			clear(s.failed)
		}
		h.mine, s.failed[h.root] = false, time.Now()
	}
	s.announce(h)
}

// release stops holding a file for one manifest's sake. A withdrawn file is
// removed, and any other stays as cache. What fails is tried again by
// [Service.Run]. The caller has made h busy.
func (s *Service) release(h *holding) error {
	s.mu.Lock()
	if h.mine && !h.withdrawn() && !h.leaving { // it has been put again meanwhile
		h.undeleted = false
		s.mu.Unlock()
		return nil
	}
	firstTry := h.mine || !h.undeleted
	h.mine, h.leaving, h.undeleted = false, false, true
	if firstTry {
		s.announce(h)
	}
	f, withdrawn := s.cfg.Store.File(h.root), h.withdrawn()
	needed := slices.ContainsFunc(s.holdings[h.root], func(other *holding) bool {
		return other.mine && (other.publisher != s.self || !f.Pinned)
	})
	s.mu.Unlock()
	// Deleting a withdrawn file may be what makes room for the save.
	saveErr := s.save()
	if saveErr != nil && !withdrawn {
		return saveErr
	}
	var err error
	if !needed {
		err = s.letGo(h.root, withdrawn)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	h.undeleted = err != nil
	for _, other := range s.holdings[h.root] {
		s.touch(other) // one may have been accepted meanwhile
	}
	return errors.Join(saveErr, err)
}

// letGo turns a copy into cache, and deletes that if it was withdrawn.
func (s *Service) letGo(root cid.Cid, withdrawn bool) error {
	err := s.cfg.Store.Release(root)
	if err == nil && withdrawn {
		err = s.cfg.Store.Evict(root)
	}
	if err != nil {
		s.cfg.Log.Warn("could not release a copy; will try again", "cid", root, "error", err)
		return err
	}
	s.cfg.Did("released")
	return nil
}
