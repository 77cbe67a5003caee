package names

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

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
	// Two rings take a while to merge, so what a peer changed while it was a ring
	// by itself is checked after waits that double from firstRecheck to lastRecheck.
	firstRecheck = time.Second
	lastRecheck  = 32 * time.Second
)

// recall is how far a peer has got in learning from the network what it has published.
type recall struct {
	running chan struct{} // has one place, for whoever reads the ring
	company atomic.Bool   // the name ring has other peers
	sampled atomic.Bool   // the ring has been read in company
	behind  atomic.Bool   // the network has shown something that the ledger lacked
	// doubtful holds the contents whose manifests or names have been learnt.
	doubtful contentSet

	// The provisional changes are next checked at recheckAt. Only runRings uses these.
	recheckAt   time.Time
	recheckWait time.Duration
}

func (r *recall) nextRecheck() <-chan time.Time {
	if r.recheckWait == 0 {
		return nil
	}
	return time.After(time.Until(r.recheckAt))
}

// Recalled implements [content.NameKeeper].
func (s *Service) Recalled(root cid.Cid) {
	s.recall.doubtful.add(root)
	s.recall.behind.Store(true)
	s.nudge()
}

// foundBehind notes that the ledger was wrong about a record.
func (s *Service) foundBehind(r *wire.Record) {
	if inFolder(r) {
		s.recall.behind.Store(true)
		s.nudge()
		return
	}
	s.Recalled(CID(r))
}

func (s *Service) tellHolders(r *wire.Record) {
	if !inFolder(r) {
		s.content.Copies.Changed(CID(r))
	}
}

// learn takes in verified records of this peer's own that the network has.
func (s *Service) learn(records []*wire.Record, from origin) error {
	if len(records) == 0 {
		return nil
	}
	ahead, now, err := s.ledger.merge(records, from)
	if err != nil {
		return err
	}
	for i, theirs := range ahead {
		s.foundBehind(theirs)
		if sameRecord(theirs, now[i]) {
			continue
		}
		s.tellHolders(theirs)
		s.tellHolders(now[i])
		if !live(now[i]) && namesContent(theirs, CID(now[i])) {
			// The withdrawal that went with this removal may have been overtaken too.
			err = errors.Join(err, s.ledger.save(due(CID(theirs), release)))
			s.retryLater(CID(theirs))
		}
	}
	return err
}

// latestOwn returns this peer's latest record of a name, given the one that the ring
// has just shown, if any. whole says that the ring answered in full.
func (s *Service) latestOwn(ctx context.Context, name string, shown *wire.Record, whole bool) (*wire.Record, error) {
	p, err := s.ledger.get(name)
	switch {
	case err != nil:
		return nil, err
	case shown != nil && !sameRecord(shown, p.GetRecord()):
		if err := s.learn([]*wire.Record{shown}, onRing); err != nil { // a store that cannot write fails no get
			s.content.Log.Warn("could not note a later record of this peer's own", "name", name, "error", err)
			return shown, nil
		}
	case shown == nil && whole && live(p.GetRecord()) && !s.ledger.isUnlisted(name):
		_ = s.publish(ctx, []*wire.Publication{p}) // it was lost or removed; without an answer, the ledger stands
	default:
		return p.GetRecord(), nil
	}
	p, err = s.ledger.get(name)
	return p.GetRecord(), err
}

// catchUp brings the ledger and some pages of a span of the name ring into line.
// It reports whether the ring had all its records there.
func (s *Service) catchUp(ctx context.Context, span ring.Span, pages int) (whole bool, err error) {
	whole = true
	for ; !span.Empty() && pages > 0; pages-- {
		page, err := s.readOwn(ctx, span, 0)
		if err != nil {
			return false, err
		}
		if err := s.learn(slices.Collect(maps.Values(page.records)), onRing); err != nil {
			return false, err
		}
		missing, err := s.missingFrom(page, span.From)
		for batch := range slices.Chunk(missing, batchNames) {
			if err == nil {
				err = s.publish(ctx, batch)
			}
		}
		if err != nil {
			return false, err
		}
		whole, span.From = whole && page.whole, page.end
	}
	return whole, nil
}

// missingFrom returns the live publications that a page should show and does not.
func (s *Service) missingFrom(page ownPage, start string) (missing []*wire.Publication, err error) {
	var damage error
	first, _, _ := strings.Cut(start, "\x00")
	err = s.ledger.scan(publicationRow, first, func(name string, value []byte) bool {
		key := s.ownKey(name)
		if key < start || key >= page.end || page.records[name] != nil {
			return key < page.end
		}
		p := new(wire.Publication)
		damage = proto.Unmarshal(value, p)
		if live(p.GetRecord()) {
			missing = append(missing, p)
		}
		return damage == nil
	})
	return missing, errors.Join(err, damage)
}

// checkNames has the ledger catch up on some names before a person's command
// withdraws anything. It waits only briefly, and reports whether the ring answered.
func (s *Service) checkNames(ctx context.Context, names ...string) bool {
	if s.staysStranded(ctx) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, checkWait)
	defer cancel()
	for _, name := range names {
		if _, err := s.catchUp(ctx, catalog.Named("", name), allPages); err != nil {
			return false
		}
	}
	return true
}

// recallOnce reads the name ring for this peer's records, as far as that is due.
func (s *Service) recallOnce(ctx context.Context) error {
	r := &s.recall
	select {
	case r.running <- struct{}{}:
		defer func() { <-r.running }()
	case <-ctx.Done():
		return ctx.Err()
	}
	everything := ring.Span{To: ring.End}
	if !r.sampled.Load() && !r.behind.Load() && r.company.Load() {
		if _, err := s.catchUp(ctx, everything, samplePages); err != nil {
			return err
		}
		r.sampled.Store(true)
	}
	if !r.behind.Load() {
		return nil
	}
	company := r.company.Load()
	if _, err := s.catchUp(ctx, everything, allPages); err != nil {
		return err
	}
	r.sampled.Store(company)
	r.behind.Store(false)
	return nil
}

// recallAll fails if this peer is known to be behind, and cannot catch up. It must
// then withdraw nothing, since a name that it has yet to learn may need the content.
func (s *Service) recallAll(ctx context.Context) error {
	if !s.recall.behind.Load() && !s.Stranded() {
		brief, cancel := context.WithTimeout(ctx, checkWait)
		defer cancel()
		_ = s.recallOnce(brief) // what matters is whether it finds a sign
	}
	if !s.recall.behind.Load() {
		return nil
	}
	if s.Stranded() || s.recallOnce(ctx) != nil {
		return fmt.Errorf("this peer has yet to learn what it has published: %w; %s", ErrIncomplete, WaitOrAccept)
	}
	return nil
}

// recheckProvisional makes sure that the changes of a peer that was a ring by
// itself still stand once it has found the others.
func (s *Service) recheckProvisional(ctx context.Context) error {
	r := &s.recall
	names := s.ledger.provisionalNames()
	if len(names) == 0 || !r.company.Load() {
		r.recheckWait = 0
		return nil
	}
	if r.recheckWait > 0 && time.Now().Before(r.recheckAt) {
		return nil
	}
	last := r.recheckWait == lastRecheck
	r.recheckWait = min(max(2*r.recheckWait, firstRecheck), lastRecheck)
	r.recheckAt = time.Now().Add(r.recheckWait)
	shown, _, err := s.readBack(ctx, names)
	if err != nil {
		return err
	}
	var astray []*wire.Publication
	for _, name := range names {
		p, err := s.ledger.get(name)
		if err != nil {
			return err
		}
		stands := sameRecord(p.GetRecord(), shown[name]) || !live(p.GetRecord()) && shown[name] == nil
		if p != nil && !stands {
			astray = append(astray, p)
		}
	}
	if err := s.publish(ctx, astray); err != nil || !last {
		return err
	}
	return s.ledger.witnessed()
}

// reviewRecalled brings the contents that the network knew better into line with their names.
func (s *Service) reviewRecalled(ctx context.Context) (failure error) {
	for root := range s.recall.doubtful.take() {
		err := failure
		if !errors.Is(failure, catalog.ErrNoAnswer) { // or each of the rest would wait as long
			err = s.review(ctx, root)
		}
		if err != nil {
			s.recall.doubtful.add(root)
			failure = err
		}
	}
	return failure
}

// review deletes content that was withdrawn after this peer's backup was made, and
// gives content back the copies that its names ask for.
func (s *Service) review(ctx context.Context, root cid.Cid) error {
	self := s.content.Host.ID()
	c, err := s.ledger.claimsOn(root)
	if err != nil {
		return err
	}
	standing := s.content.Copies.Standing(root, self)
	tooFew := standing.Wanted > 0 && standing.Wanted < c.copies
	if !standing.Known || standing.Wanted > 0 && !tooFew {
		return nil
	}
	// Only names that the ring vouches for may overrule a manifest.
	for _, name := range c.names {
		whole, err := s.catchUp(ctx, catalog.Named("", name), allPages)
		if err != nil {
			return err
		}
		if !whole || !s.recall.company.Load() {
			return ErrIncomplete
		}
	}
	defer s.changing.lock(root)()
	if c, err = s.ledger.claimsOn(root); err != nil {
		return err
	}
	standing = s.content.Copies.Standing(root, self)
	switch {
	case len(c.names) > 0 && c.copies > standing.Wanted:
		return s.recount(root, c)
	case standing.Wanted > 0:
		return nil
	case c.unnamed > 0 && standing.Signed.After(time.Now()):
		return nil // the clock cannot tell whether the put or the withdrawal came last, so the pin stays
	}
	if err := s.ledger.save(unnamedClaim(root, 0)); err != nil || !s.pinned(root) {
		return err
	}
	return s.content.Drop(root)
}
