package copies

import (
	"context"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/protocol/wire"
)

// withdrawWait is how long a withdrawal waits for holders to confirm it.
const withdrawWait = 5 * time.Second

// Publish asks for n copies of a file that is pinned here, and waits for those
// that can be made now. The others are made when peers have room for them.
func (s *Service) Publish(ctx context.Context, root cid.Cid, n int) (Outcome, error) {
	h, err := s.sign(ctx, root, n)
	if err != nil {
		return Outcome{}, err
	}
	defer s.vacate(h)
	return s.newPlacement(h, true).complete(ctx)
}

// vacate is free for callers without mu.
func (s *Service) vacate(h *holding) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free(h)
}

// sign saves this peer's next manifest for a file, and returns the holding, busy.
func (s *Service) sign(ctx context.Context, root cid.Cid, n int) (h *holding, err error) {
	s.mu.Lock()
	if h = s.find(root, s.self); h == nil {
		h = s.add(root, &wire.Manifest{Publisher: []byte(s.self)})
	}
	if err := s.occupy(ctx, h); err != nil {
		s.mu.Unlock()
		return nil, err
	}
	m := &wire.Manifest{
		Cid: root.Bytes(), Publisher: []byte(s.self), Size: uint64(s.cfg.Store.File(root).Size), Copies: uint32(n),
		// The clock keeps the order even if this peer was restored from an old backup.
		Sequence: max(h.terms.sequence+1, uint64(max(time.Now().UnixMilli(), 0))),
	}
	if m.Signature, err = s.cfg.Identity.Sign(signed(m)); err == nil {
		h.terms, h.mine, h.due = termsOf(m), n > 0, time.Time{}
		s.announce(h)
	}
	s.mu.Unlock()
	if err == nil {
		err = s.save()
	}
	if err != nil {
		s.vacate(h)
		return nil, err
	}
	return h, nil
}

// Published reports whether this peer asks for copies of a file.
func (s *Service) Published(root cid.Cid) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.find(root, s.self)
	return h != nil && !h.withdrawn()
}

// Withdraw releases the copies of a file that this peer published. It returns
// how many holders have not heard yet; they do when they are back.
func (s *Service) Withdraw(ctx context.Context, root cid.Cid) (unaware int, err error) {
	if !s.Published(root) {
		return 0, ErrNotPublished
	}
	s.mu.Lock()
	own := s.find(root, s.self)
	doubtful := s.tally(own).durable < own.wanted()
	s.mu.Unlock()
	if doubtful { // the copies may have moved while this peer was away
		s.Locate(ctx, root)
	}
	h, err := s.sign(ctx, root, 0)
	if err != nil {
		return 0, err
	}
	defer s.vacate(h)
	if err := s.release(h); err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	err = s.await(ctx, withdrawWait, func() bool {
		for id := range h.others.all() {
			if !s.partners[id].away() {
				return false
			}
		}
		return true
	})
	return len(h.others), err
}
