package copies

import (
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// releaseWait is how long an answer waits for a withdrawn copy to be deleted.
const releaseWait = time.Second

// Answer replies to a request. What the reply promises is on disk.
func (s *Service) Answer(from peer.ID, request *wire.CopyRequest) (*wire.CopyReply, error) {
	reply := new(wire.CopyReply)
	var err error
	s.mu.Lock()
	if request.GetOffer() {
		for _, m := range request.GetHoldings() {
			if reply.Refusal, err = s.accept(from, m, request.GetUrgent()); err != nil {
				break
			}
		}
	}
	if err == nil {
		err = s.hear(from, request.GetStamp(), request.GetHoldings(), true)
	} else {
		s.cfg.Misbehaved(from, err)
	}
	s.mu.Unlock()
	if err != nil {
		return nil, err
	}
	// A full disk must not make a holder look dead. Only a promise has to be kept.
	if len(request.GetHoldings()) > 0 {
		if err := s.save(); err != nil && request.GetOffer() {
			return nil, err
		}
	}
	s.mu.Lock()
	// When a withdrawal returns, its copies should be gone.
	_ = s.await(s.ctx, releaseWait, func() bool { return !slices.ContainsFunc(request.GetHoldings(), s.releasing) })
	s.fill(reply, request)
	s.mu.Unlock()
	s.attachNames(from, reply.GetHoldings(), request.GetHoldings())
	return reply, nil
}

// holdingOf returns this peer's holding of a manifest that hear has checked, if any.
func (s *Service) holdingOf(m *wire.Holding) *holding {
	root, _ := rootOf(m.GetManifest().GetCid())
	return s.find(root, peer.ID(m.GetManifest().GetPublisher()))
}

func (s *Service) releasing(m *wire.Holding) bool {
	h := s.holdingOf(m)
	return h != nil && h.publisher != s.self && h.withdrawn() && (h.mine || h.busy)
}

func (s *Service) fill(reply *wire.CopyReply, request *wire.CopyRequest) {
	capacity, kept, used := s.cfg.Store.Room()
	if s.departing || !s.cfg.Store.DiskHolds(0) { // nobody offers copies to a peer without room
		capacity = 0
	}
	reply.Stamp = s.stamp()
	reply.Room = &wire.Room{Capacity: uint64(min(capacity, wire.MaxSizeBytes)), Kept: uint64(kept + s.promised), Used: uint64(used)}
	for _, m := range request.GetHoldings() {
		answer := &wire.Holding{Manifest: m.GetManifest(), State: none}
		if h := s.holdingOf(m); h != nil {
			answer = s.describe(h)
		}
		reply.Holdings = append(reply.Holdings, answer)
	}
	if root, err := rootOf(request.GetLocate()); err == nil {
		if f := s.cfg.Store.File(root); !f.Damaged {
			reply.Kind = f.Kind
		}
		for _, h := range s.holdings[root] {
			if len(reply.Holdings) < wire.MaxHoldings {
				reply.Holdings = append(reply.Holdings, s.describe(h))
			}
		}
	}
}

// hear takes in another peer's holdings, as far as they concern this one.
func (s *Service) hear(from peer.ID, stamp *wire.Stamp, list []*wire.Holding, asked bool) error {
	latest := true
	if p := s.partners[from]; p != nil {
		latest = s.seen(from, p, stamp)
	}
	for _, m := range list {
		h, err := s.adopt(m.GetManifest())
		if err != nil {
			s.cfg.Misbehaved(from, err)
			return err
		}
		switch {
		case h == nil:
		case latest:
			s.merge(h, from, m, asked)
		default: // a later message has overtaken this one, so ask again
			if h.others.has(from) || h.mine && s.note(h, from, unasked) {
				s.partners[from].untold[h] = true
			}
		}
	}
	if p := s.partners[from]; p != nil && p.run == 0 {
		s.seen(from, p, stamp)
	}
	return nil
}

// adopt returns the holding that a manifest belongs to, if there is one, and
// lets a later manifest replace its own.
//
// What this peer has signed since it started is later than anything else in its
// name, whatever the numbers say: it may have been restored under an earlier
// clock. Such a manifest is signed again, above the other.
func (s *Service) adopt(m *wire.Manifest) (*holding, error) {
	root, err := rootOf(m.GetCid())
	if err != nil {
		return nil, err
	}
	h := s.find(root, peer.ID(m.GetPublisher()))
	if h == nil && peer.ID(m.GetPublisher()) != s.self || h != nil && !h.overtakenBy(m) {
		return h, nil
	}
	if err := verify(m); err != nil {
		return nil, err
	}
	if h == nil { // this peer was restored from its identity alone
		h = s.add(root, m)
	}
	if h.publisher == s.self && s.cfg.Recalled != nil {
		s.cfg.Recalled(root)
	}
	if h.insistence > 0 {
		h.insistence--
		return h, s.sign(h, h.terms, m.GetSequence())
	}
	h.terms, h.due = termsOf(m), time.Time{}
	if h.withdrawn() && h.taking != nil {
		h.taking()
	}
	s.announce(h)
	return h, nil
}

// merge believes a peer about itself, and asks the holders that it names.
func (s *Service) merge(h *holding, from peer.ID, m *wire.Holding, asked bool) {
	if !h.mine && h.publisher != s.self && !h.withdrawn() {
		return
	}
	behind := m.GetManifest().GetSequence() < h.terms.sequence
	switch state := m.GetState(); {
	case h.withdrawn():
		if !behind && !asked {
			s.part(h, from)
		} else if behind && !asked && s.note(h, from, state) {
			s.partners[from].untold[h] = true
		}
		if !behind {
			return
		}
	case state == none && from != h.publisher:
		s.part(h, from)
	case state >= none && state <= damaged:
		if s.note(h, from, state) && behind && !asked {
			s.partners[from].untold[h] = true
		}
	}
	for _, id := range m.GetHolders() {
		s.introduce(h, peer.ID(id), false)
	}
	// Those given up on may be alive beyond a partition, with copies of their own.
	for _, id := range m.GetAbsent() {
		s.introduce(h, peer.ID(id), true)
	}
}

// introduce has a peer asked about a holding. One that is said to be absent is
// not counted on before it answers.
func (s *Service) introduce(h *holding, id peer.ID, absent bool) {
	stranger := s.partners[id] == nil
	if h.others.has(id) || !s.note(h, id, unasked) {
		return
	}
	p := s.partners[id]
	if p.untold[h] = true; absent && stranger {
		p.awaySince, p.gone = time.Now().Add(-s.settings.RepairAfter), true
	}
}

// accept undertakes to hold a file, or says why not.
func (s *Service) accept(from peer.ID, m *wire.Holding, urgent bool) (wire.Refusal, error) {
	manifest := m.GetManifest()
	root, err := rootOf(manifest.GetCid())
	if err = errors.Join(err, verify(manifest)); err != nil {
		return 0, err
	}
	h, _ := s.adopt(manifest) // it has passed the checks
	if h != nil && (h.mine || h.withdrawn()) || manifest.GetCopies() == 0 {
		return 0, nil // the holding in the reply says it all
	}
	if refusal := s.refusal(root, manifest); refusal != 0 {
		return refusal, nil
	}
	if h == nil {
		h = s.add(root, manifest)
	} else if h.busy || h.taking != nil {
		return wire.Refusal_REFUSAL_BUSY, nil
	}
	h.mine = true
	s.note(h, from, unasked)
	s.merge(h, from, m, true)
	if !h.others.has(h.publisher) {
		s.note(h, h.publisher, none)
	}
	s.startTake(h, urgent)
	s.announce(h)
	return 0, nil
}

func (s *Service) refusal(root cid.Cid, m *wire.Manifest) wire.Refusal {
	capacity, kept, _ := s.cfg.Store.Room()
	f, size, publisher := s.cfg.Store.File(root), int64(m.GetSize()), peer.ID(m.GetPublisher())
	switch {
	case publisher != s.self && !s.settings.Allowed(publisher):
		return wire.Refusal_REFUSAL_NOT_ALLOWED
	case s.departing || s.accepted >= maxAccepted:
		return wire.Refusal_REFUSAL_BUSY
	case !s.cfg.Store.DiskHolds(0):
		return wire.Refusal_REFUSAL_NO_ROOM
	case !f.durable() && kept+s.promised+size >= capacity, f.Kind == "" && !s.cfg.Store.DiskHolds(s.promised+size):
		return wire.Refusal_REFUSAL_NO_ROOM
	case time.Since(s.failed[root]) < retryTakeAfter:
		return wire.Refusal_REFUSAL_FAILED
	}
	return 0
}
