package names

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// A peer cannot tell that it was restored, so after each start it reads
	// samplePages of the name ring, which is all of a small one. At any sign that
	// it is behind, it reads allPages.
	samplePages = 16
	allPages    = math.MaxInt
	// checkWait is how long a removal waits for the ring while there is no such sign.
	checkWait = 5 * time.Second
)

var everything = ring.Span{To: ring.End}

// recall is how far a peer has got in learning from the network what it has published.
type recall struct {
	reading task.Mutex // held by whoever reads the ring for that
	sampled bool       // the ring has been read while it had other peers
	behind  bool       // the network has shown something that the ledger lacked
}

// foundBehind notes that the ledger was wrong about a record.
func (s *Service) foundBehind(r *wire.Record) {
	if InFolder(r) {
		s.inventories.corrections++
		s.recall.behind = true
		s.Wake()
		return
	}
	s.Recalled(CID(r))
}

func (s *Service) tellHolders(r *wire.Record) {
	if !InFolder(r) {
		s.cfg.Copies.Changed(CID(r))
	}
}

// learn takes in verified records of this peer's own that the network has.
func (s *Service) learn(t *task.Task, records []*wire.Record, from origin) error {
	corrections, err := s.ledger.merge(t, records, from, s.ownInventory)
	if err != nil {
		return err
	}
	for _, c := range corrections {
		s.foundBehind(c.theirs)
		if WasPut(c.before) && CID(c.before) != CID(c.now) {
			s.cfg.Contents.LostName(t, CID(c.before), c.before.GetName())
		}
	}
	for _, c := range corrections {
		if sameRecord(c.theirs, c.now) {
			continue
		}
		s.tellHolders(c.theirs)
		s.tellHolders(c.now)
		if !Live(c.now) && WasPutFor(c.theirs, CID(c.now)) {
			err = errors.Join(err, s.cfg.Contents.ReleaseAgain(t, CID(c.now)))
		}
	}
	return err
}

// latestOwn returns this peer's latest record of a name, given the one that the ring
// has just shown, if any. whole says that the ring answered in full.
func (s *Service) latestOwn(t *task.Task, name string, shown *wire.Record, whole bool) (*wire.Record, error) {
	p, err := s.ledger.get(name)
	if err != nil {
		return nil, err
	}
	shouldShow := Live(p.GetRecord()) && !s.ledger.isUnlisted(name)
	surelyAbsent := shown == nil && whole
	switch {
	case shown != nil && !sameRecord(shown, p.GetRecord()):
		if err := s.learn(t, []*wire.Record{shown}, onRing); err != nil { // a store that cannot write fails no get
			s.cfg.Log.Warn("could not note a later record of this peer's own", "name", name, "error", err)
			return shown, nil
		}
	case shouldShow && surelyAbsent:
		_ = s.publish(t, []*wire.Publication{p}) // it was lost or removed; without an answer, the ledger stands
	default:
		return p.GetRecord(), nil
	}
	p, err = s.ledger.get(name)
	return p.GetRecord(), err
}

// catchUp brings the ledger and some pages of a span of the name ring into line.
// It reports whether the ring had all its records there.
func (s *Service) catchUp(t *task.Task, span ring.Span, pages int) (whole bool, err error) {
	whole = true
	for ; !span.Empty() && pages > 0; pages-- {
		page, err := s.readOwn(t, span, 0)
		if err != nil {
			return false, err
		}
		if err := s.learn(t, inNameOrder(page.records), onRing); err != nil {
			return false, err
		}
		missing, err := s.missingFrom(t, page, span.From)
		if err != nil {
			return false, err
		}
		for batch := range slices.Chunk(missing, batchNames) {
			if err := s.publish(t, batch); err != nil {
				return false, err
			}
		}
		whole, span.From = whole && page.whole, page.end
	}
	return whole, nil
}

// missingFrom returns the live publications that a page should show and does not.
func (s *Service) missingFrom(t *task.Task, page ownPage, start string) (missing []*wire.Publication, err error) {
	first, _, _ := strings.Cut(start, "\x00")
	scan := func() error {
		var damage error
		err := s.ledger.table.scan(publicationRow, first, func(name string, value []byte) bool {
			key := s.ownKey(name)
			if key >= page.end {
				return false
			}
			if key < start || page.records[name] != nil {
				return true
			}
			p := new(wire.Publication)
			damage = proto.Unmarshal(value, p)
			if Live(p.GetRecord()) {
				missing = append(missing, p)
			}
			return damage == nil
		})
		return errors.Join(err, damage)
	}
	if oneName := page.end <= catalog.Named("", first).To; oneName {
		err = scan()
	} else {
		err = t.OnDisk(scan)
	}
	return missing, err
}

// CatchUpOnAll brings the ledger into line with the whole name ring.
func (s *Service) CatchUpOnAll(t *task.Task) error {
	_, err := s.catchUp(t, everything, allPages)
	return err
}

// Vouch has the ledger catch up on some names. It fails unless the ring has other
// peers, and has all its records of them.
func (s *Service) Vouch(t *task.Task, names []string) error {
	for _, name := range names {
		whole, err := s.catchUp(t, catalog.Named("", name), allPages)
		if err != nil {
			return err
		}
		if !whole || !s.hasPeers {
			return ErrIncomplete
		}
	}
	return nil
}

// Check has the ledger catch up on some names before a person's command withdraws
// anything. It waits only briefly, and reports whether the ring answered.
func (s *Service) Check(t *task.Task, names ...string) bool {
	if s.StaysIsolated(t) {
		return false
	}
	err := t.Within(checkWait, func() error {
		for _, name := range names {
			if _, err := s.catchUp(t, catalog.Named("", name), allPages); err != nil {
				return err
			}
		}
		return nil
	})
	return err == nil
}

// recallOnce reads the name ring for this peer's records, as far as that is due.
func (s *Service) recallOnce(t *task.Task) error {
	r := &s.recall
	if err := r.reading.LockUnlessCancelled(t); err != nil {
		return err
	}
	defer r.reading.Unlock()
	sampleDue := !r.sampled && s.hasPeers
	if sampleDue && !r.behind {
		if _, err := s.catchUp(t, everything, samplePages); err != nil {
			return err
		}
		r.sampled, s.ledger.informed = true, true
	}
	if !r.behind {
		return nil
	}
	hadPeers := s.hasPeers
	if err := s.CatchUpOnAll(t); err != nil {
		return err
	}
	r.sampled, r.behind = hadPeers, false
	s.ledger.informed = s.ledger.informed || hadPeers
	return nil
}

// Recall fails if this peer is known to be behind, and cannot catch up. It must
// then withdraw nothing, since a name that it has yet to learn may need the content.
func (s *Service) Recall(t *task.Task) error {
	if !s.recall.behind && !s.Isolated() {
		_ = t.Within(checkWait, func() error { return s.recallOnce(t) }) // what matters is whether it finds a sign
	}
	if !s.recall.behind {
		return nil
	}
	if s.Isolated() || s.recallOnce(t) != nil {
		return fmt.Errorf("this peer has yet to learn what it has published: %w; %s", ErrIncomplete, WaitOrAccept)
	}
	return nil
}
