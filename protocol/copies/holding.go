package copies

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"time"
	"unique"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
)

// The states of a copy.
const (
	unasked = wire.CopyState_COPY_STATE_UNSPECIFIED
	none    = wire.CopyState_COPY_STATE_NONE
	taking  = wire.CopyState_COPY_STATE_TAKING
	whole   = wire.CopyState_COPY_STATE_WHOLE
	leaving = wire.CopyState_COPY_STATE_LEAVING
	damaged = wire.CopyState_COPY_STATE_DAMAGED
)

// holding is this peer's part in one manifest. It needs Service.mu.
type holding struct {
	root      cid.Cid
	publisher peer.ID
	terms     terms
	// mine is set while this peer has undertaken to hold the file. A holding that
	// is not mine lasts until the others know, or for good as a withdrawal or
	// as the publisher's.
	mine    bool
	leaving bool
	// undeleted is set while the store has yet to let go of a copy that was released.
	undeleted bool
	// insistence is how many more times a manifest that was signed in this run is
	// signed again to overtake a higher one; see [Service.adopt].
	insistence uint8
	taking     context.CancelFunc // set while the file is being fetched
	// others has the other holders as they last described themselves, and the
	// publisher even if it holds nothing.
	others holders

	busy       bool // somebody is placing or releasing its copies
	due        time.Time
	backoff    time.Duration
	shortSince time.Time
	sought     time.Time // when unknown holders were last looked for
}

func (h *holding) wanted() int { return int(h.terms.copies) }

func (h *holding) withdrawn() bool { return h.wanted() == 0 }

func (s *Service) find(root cid.Cid, publisher peer.ID) *holding {
	for _, h := range s.holdings[root] {
		if h.publisher == publisher {
			return h
		}
	}
	return nil
}

func (s *Service) add(root cid.Cid, m *wire.Manifest) *holding {
	h := &holding{root: root, publisher: s.self, terms: termsOf(m)}
	if publisher := peer.ID(m.GetPublisher()); publisher != s.self {
		h.publisher = unique.Make(publisher).Value()
	}
	s.holdings[root] = append(s.holdings[root], h)
	return h
}

// spent reports that nobody needs a holding any more.
func (s *Service) spent(h *holding) bool {
	return !h.mine && !h.busy && !h.undeleted && h.taking == nil && len(h.others) == 0 && !h.withdrawn() && h.publisher != s.self
}

func (s *Service) forget(h *holding) {
	s.unsaved[h] = true
	delete(s.doubtful, h)
	if s.holdings[h.root] = slices.DeleteFunc(s.holdings[h.root], func(other *holding) bool { return other == h }); len(s.holdings[h.root]) == 0 {
		delete(s.holdings, h.root)
	}
}

// stored reports whether the store keeps the file for this holding's sake.
func (s *Service) stored(h *holding, f File) bool { return f.Copy || f.Pinned && h.publisher == s.self }

func (s *Service) state(h *holding) wire.CopyState {
	switch f := s.cfg.Store.File(h.root); {
	case !h.mine || h.withdrawn():
		return none
	case !s.stored(h, f):
		return taking
	case f.Damaged:
		return damaged
	case h.leaving:
		return leaving
	}
	return whole
}

// tally is a count of one file's copies, this peer's included.
type tally struct {
	// expected copies exist or soon will, as far as anyone can tell.
	expected int
	// durable copies are whole on peers that answer.
	durable int
	// staying lists those of them that are not leaving, in the order of their rank.
	staying []peer.ID
	// unsettled copies are being taken or released, or are yet to be asked about.
	unsettled int
}

func (s *Service) tally(h *holding) (t tally) {
	note := func(id peer.ID, state wire.CopyState, away bool) {
		if state == none || state == damaged {
			return
		}
		if t.expected++; away {
			return
		}
		if state == whole || state == leaving {
			t.durable++
		}
		if state == whole {
			t.staying = append(t.staying, id)
		} else {
			t.unsettled++
		}
	}
	note(s.self, s.state(h), false)
	for id, state := range h.others.all() {
		if p := s.partners[id]; p.countsAs(state) {
			note(id, state, p.away())
		}
	}
	return t
}

// rank is this peer's place among some holders, in an order that all agree
// on: the publisher first, and the others differently for each file.
func (s *Service) rank(h *holding, holders []peer.ID) (before int) {
	weight := func(id peer.ID) []byte {
		if id == h.publisher {
			return nil
		}
		sum := sha256.Sum256([]byte(h.root.KeyString() + string(id)))
		return sum[:]
	}
	own := weight(s.self)
	for _, id := range holders {
		if bytes.Compare(weight(id), own) < 0 {
			before++
		}
	}
	return before
}

// describe returns a holding as it is told to others.
func (s *Service) describe(h *holding) *wire.Holding {
	m := &wire.Holding{Manifest: h.manifest(), State: s.state(h)}
	for id, state := range h.others.all() {
		if state != none && s.partners[id].countsAs(state) {
			m.Holders = append(m.Holders, []byte(id))
		} else if state != none && s.partners[id].gone {
			m.Absent = append(m.Absent, []byte(id))
		}
	}
	return m
}

// note records what another peer does about a holding, and reports whether that is news.
func (s *Service) note(h *holding, id peer.ID, state wire.CopyState) bool {
	known := h.others.has(id)
	if id == s.self || known && h.others.state(id) == state || !known && !s.makePlace(h) {
		return false
	}
	if h.others.set(id, state); !known {
		s.partner(id).shared[h] = true
		s.unsaved[h] = true
	}
	s.touch(h)
	return true
}

// makePlace drops a holder that is gone if there are too many.
func (s *Service) makePlace(h *holding) bool {
	for id := range h.others.all() {
		if len(h.others) >= wire.MaxHolders && s.partners[id].gone {
			s.part(h, id)
		}
	}
	return len(h.others) < wire.MaxHolders
}

// part takes a peer off a holding's list.
func (s *Service) part(h *holding, id peer.ID) {
	if h.others.has(id) {
		h.others.remove(id)
		delete(s.partners[id].shared, h)
		delete(s.partners[id].untold, h)
		s.unsaved[h] = true
		s.touch(h)
	}
}

// touch has a holding looked at again.
func (s *Service) touch(h *holding) {
	s.agenda.now[h], s.doubtful[h] = true, true
	s.broadcast()
}

// broadcast wakes the loop, and all who wait for a change.
func (s *Service) broadcast() {
	close(s.changed)
	s.changed = make(chan struct{})
	s.nudge()
}

// announce has a change of this peer's own saved and told.
func (s *Service) announce(h *holding) {
	for id := range h.others.all() {
		s.partners[id].untold[h] = true
	}
	s.unsaved[h] = true
	s.touch(h)
}

// save writes the holdings that changed. On disk a holding's state is whole if
// it is mine, and it lists every other peer.
func (s *Service) save() error {
	s.saving.Lock()
	defer s.saving.Unlock()
	s.mu.Lock()
	unsaved, rows := s.unsaved, map[string][]byte{}
	s.unsaved = map[*holding]bool{}
	for h := range unsaved {
		key := h.root.KeyString() + string(h.publisher)
		if rows[key], h = nil, s.find(h.root, h.publisher); h == nil {
			continue
		}
		m := &wire.Holding{Manifest: h.manifest(), State: none}
		if h.mine {
			m.State = whole
		}
		for id := range h.others.all() {
			m.Holders = append(m.Holders, []byte(id))
		}
		rows[key], _ = proto.Marshal(m) // numbers and bytes cannot fail
	}
	s.mu.Unlock()
	if len(rows) == 0 {
		return nil
	}
	err := s.cfg.Store.Save(rows)
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		maps.Copy(s.unsaved, unsaved)
	}
	return err
}

// restore takes in what save wrote. Every partner is then asked about it.
func (s *Service) restore(raw []byte) error {
	var m wire.Holding
	err := proto.Unmarshal(raw, &m)
	var root cid.Cid
	if err == nil {
		root, err = rootOf(m.GetManifest().GetCid())
	}
	if err != nil {
		return fmt.Errorf("read the list of copies: %w", err)
	}
	h := s.add(root, m.GetManifest())
	h.mine, s.agenda.now[h], s.doubtful[h] = m.GetState() == whole, true, true
	// A crash may have come between hearing of a withdrawal and deleting the copy.
	h.undeleted = h.withdrawn() && s.cfg.Store.File(root).Copy
	for _, raw := range m.GetHolders() {
		id := peer.ID(raw)
		h.others.set(id, unasked)
		p := s.partner(id)
		p.shared[h], p.untold[h] = true, true
	}
	return nil
}
