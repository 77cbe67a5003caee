package copies

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

const (
	// withdrawWait is how long a withdrawal waits for holders to confirm it.
	withdrawWait = 5 * time.Second
	// placeWait keeps a repair, which is slow on purpose, from starting between
	// [Service.Declare] and [Service.Place].
	placeWait = time.Second
	// maxInsistence bounds how often one manifest is signed again. Two peers with
	// one identity would otherwise overtake each other for ever.
	maxInsistence = 8
)

var errWithdrawn = errors.New("the same content was removed meanwhile; put it again")

// Publish asks for n copies of a file that is pinned here, and waits for those
// that can be made now. The others are made when peers have room for them.
func (s *Service) Publish(ctx context.Context, root cid.Cid, n int) (Outcome, error) {
	if err := s.Declare(root, n); err != nil || n == 0 {
		return Outcome{}, err
	}
	return s.Place(ctx, root)
}

// Declare saves a manifest that asks for n copies of a file that is pinned here,
// or that this peer has published. It waits for no peer: copies are made or
// released in the background, and the file counts as short until it has them.
func (s *Service) Declare(root cid.Cid, n int) error {
	s.mu.Lock()
	h, f := s.find(root, s.self), s.cfg.Store.File(root)
	if h == nil {
		h = s.add(root, &wire.Manifest{Publisher: []byte(s.self)})
	}
	next := terms{size: h.terms.size, copies: uint32(n)}
	if f.Kind != "" {
		next.size = uint64(f.Size)
	}
	err := s.sign(h, next, h.terms.sequence)
	if err == nil {
		h.mine, h.insistence = n > 0 && (h.mine || f.Pinned), maxInsistence
		s.agenda.postpone(h, time.Now().Add(placeWait))
	}
	if h.withdrawn() && h.taking != nil { // a publisher that lost its disk is offered copies of its own files
		h.taking()
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return s.save()
}

// sign gives one of this peer's own holdings new terms, with a sequence number above after. It needs mu.
func (s *Service) sign(h *holding, next terms, after uint64) error {
	m := &wire.Manifest{
		Cid: h.root.Bytes(), Publisher: []byte(s.self), Size: next.size, Copies: next.copies,
		// With the clock, a peer that was restored is usually right the first time.
		Sequence: max(after+1, uint64(max(time.Now().UnixMilli(), 0))),
	}
	signature, err := s.cfg.Identity.Sign(signed(m))
	if err != nil {
		return err
	}
	m.Signature = signature
	h.terms = termsOf(m)
	s.announce(h)
	return nil
}

// Place waits for those copies of a declared file that can be made now.
func (s *Service) Place(ctx context.Context, root cid.Cid) (Outcome, error) {
	h, err := s.occupyOwn(ctx, root)
	if err != nil {
		return Outcome{}, err
	}
	defer s.vacate(h)
	o, err := s.newPlacement(h, true).complete(ctx)
	if err == nil && o.Wanted == 0 {
		err = errWithdrawn
	}
	return o, err
}

// occupyOwn returns this peer's holding of a file that it published, busy.
func (s *Service) occupyOwn(ctx context.Context, root cid.Cid) (*holding, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.find(root, s.self)
	if h == nil {
		return nil, ErrNotPublished
	}
	if err := s.occupy(ctx, h); err != nil {
		return nil, err
	}
	h.due = time.Time{}
	return h, nil
}

// vacate is free for callers without mu.
func (s *Service) vacate(h *holding) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free(h)
}

// Published reports whether this peer asks for copies of a file.
func (s *Service) Published(root cid.Cid) bool { return s.Standing(root, s.self).Wanted > 0 }

// Standing is what a peer knows of one publisher's manifest for a file.
type Standing struct {
	// Known is false if it has no such manifest. Wanted is 0 for a withdrawal.
	Known  bool
	Wanted int
	// Signed is the time that the manifest's sequence number stands for.
	Signed time.Time
	// Copies counts those that may be whole, also on peers that are away.
	Copies int
	// Unasked is set while a holder that may answer has yet to be heard, so that
	// this peer may be behind.
	Unasked bool
	// PublisherAnswers is set if the publisher is another peer, and is not away.
	PublisherAnswers bool
}

// Standing returns what this peer knows of a manifest, without asking any other.
func (s *Service) Standing(root cid.Cid, publisher peer.ID) Standing {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.find(root, publisher)
	if h == nil {
		return Standing{}
	}
	standing := Standing{Known: true, Wanted: h.wanted(), Signed: time.UnixMilli(int64(h.terms.sequence))}
	if own := s.state(h); own == whole || own == leaving {
		standing.Copies++
	}
	for id, state := range h.others.all() {
		answers := !s.partners[id].away()
		if state == whole || state == leaving || state == unasked {
			standing.Copies++
		}
		standing.Unasked = standing.Unasked || answers && state == unasked
		standing.PublisherAnswers = standing.PublisherAnswers || answers && id == publisher
	}
	return standing
}

// Withdraw releases the copies of a file that this peer published. It returns
// how many holders have not heard yet; they do when they are back.
func (s *Service) Withdraw(ctx context.Context, root cid.Cid) (unaware int, err error) {
	if !s.knowsAllHolders(root) { // the copies may have moved, or been made, without this peer
		s.Locate(ctx, root)
	}
	if !s.Published(root) {
		return 0, ErrNotPublished
	}
	if err := s.Declare(root, 0); err != nil {
		return 0, err
	}
	h, err := s.occupyOwn(ctx, root)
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

func (s *Service) knowsAllHolders(root cid.Cid) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.find(root, s.self)
	return own != nil && !own.withdrawn() && s.tally(own).durable >= own.wanted()
}
