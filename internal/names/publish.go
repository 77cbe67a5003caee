package names

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/index"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// publishWait is how long a put or a removal waits for the rings. It outlasts
// their repair after a crash. The work goes on in the background afterwards.
const publishWait = 20 * time.Second

// A record that a tombstone hides is signed again after leaps that grow by
// leapFactor from firstLeap. maxRounds of them pass a clock that was millennia ahead.
const (
	firstLeap  = uint64(time.Minute / time.Microsecond)
	leapFactor = 16
	maxRounds  = 10
)

var (
	errIsolated  = errors.New("this peer has not reached any other")
	errOvertaken = errors.New("the name ring keeps showing another record; does a second peer run with this one's identity?")
)

// Listing says how far a change of names has got.
type Listing struct {
	// Unlisted is why the rings have yet to confirm it, or nil.
	Unlisted error
	// Isolated is set if that is only for want of any other peer.
	Isolated bool
}

// Publish puts changes of the ledger on the rings, while a person waits. What it
// leaves unlisted is taken up in the background after [Service.Wake].
func (s *Service) Publish(t *task.Task, batch []*wire.Publication) Listing {
	if len(batch) == 0 {
		return Listing{}
	}
	if s.Isolated() {
		return Listing{Unlisted: errIsolated, Isolated: true}
	}
	err := t.Within(publishWait, func() error { return s.publish(t, batch) })
	if errors.Is(err, context.DeadlineExceeded) {
		err = catalog.ErrNoAnswer
	}
	return Listing{Unlisted: err}
}

// publish returns once the rings show some of this peer's publications, or later ones.
// The ring takes an outdated record without a word, so each is read back.
func (s *Service) publish(t *task.Task, batch []*wire.Publication) error {
	leap := firstLeap
	for round := 0; len(batch) > 0; round++ {
		if round == maxRounds {
			return errOvertaken
		}
		sent := map[string]*wire.Record{}
		for _, p := range batch {
			sent[p.GetRecord().GetName()] = p.GetRecord()
		}
		names := slices.Sorted(maps.Keys(sent))
		hadPeers := s.hasPeers // before the ring answers, since others may join just after
		if err := s.deliver(t, batch); err != nil {
			return err
		}
		shown, whole, err := s.readBack(t, names)
		if err != nil {
			return err
		}
		if err := s.reconcile(t, s.compare(batch, shown, whole), leap, hadPeers); err != nil {
			return err
		}
		batch, err = s.ledger.stillUnlisted(t, names)
		if err != nil {
			return err
		}
		// Whatever else is unlisted now is a newer change, which its own command lists.
		batch = slices.DeleteFunc(batch, func(p *wire.Publication) bool {
			name := p.GetRecord().GetName()
			return !sameEffect(p.GetRecord(), sent[name]) || sameEffect(shown[name], sent[name])
		})
		leap *= leapFactor
	}
	return nil
}

// deliver returns once both rings have some publications. Repeating it is harmless.
func (s *Service) deliver(t *task.Task, batch []*wire.Publication) error {
	var ordered, hashed []*wire.Entry
	tombstones := signing{signer: s.cfg.Signatures.signer}
	_ = inBulk(t, len(batch), func() error { // it cannot fail
		for _, p := range batch {
			ordered = append(ordered, &wire.Entry{Record: p.GetRecord()})
			hashed = append(hashed, s.hashedEntries(p, &tombstones)...)
		}
		return nil
	})
	s.cfg.Signatures.trust(tombstones.signed...)
	if err := s.joined.Wait(t); err != nil {
		return err
	}
	return t.Do(func(done func(error)) {
		var first error
		waiting := 2
		answered := func(err error) {
			first = cmp.Or(first, err)
			waiting--
			if waiting == 0 {
				done(first)
			}
		}
		s.cfg.Ordered.Catalog.Put(ordered, answered)
		s.cfg.Hashed.Catalog.Put(hashed, answered)
	})
}

// hashedEntries returns what the hashed ring files for a publication: its keywords,
// tombstones for those that it has lost, and the way to its folder.
func (s *Service) hashedEntries(p *wire.Publication, tombstones *signing) (entries []*wire.Entry) {
	r := p.GetRecord()
	if InFolder(r) {
		entries = append(entries, &wire.Entry{Prefix: []byte(insidePrefix(r.GetCid())), Record: r})
	}
	replaced := p.GetReplaced()
	if len(replaced) == 0 {
		replaced = []*wire.Record{nil}
	}
	for _, old := range replaced {
		keywords, err := index.Entries(old, r, tombstones.sign)
		if err != nil {
			s.cfg.Log.Error("a replaced name stays in the keyword index", "name", old.GetName(), "error", err)
		}
		entries = append(entries, keywords...)
	}
	return entries
}

// comparison sorts a batch that the ring has just taken by what the ring shows of it.
type comparison struct {
	listed, hidden []*wire.Publication
	// others are the records that the ring shows in place of the rest.
	others []*wire.Record
}

func (s *Service) compare(batch []*wire.Publication, shown map[string]*wire.Record, whole bool) (c comparison) {
	for _, p := range batch {
		mine := p.GetRecord()
		theirs := shown[mine.GetName()]
		switch {
		case theirs != nil && !sameRecord(theirs, mine):
			c.others = append(c.others, theirs)
		case theirs != nil || !Live(mine):
			c.listed = append(c.listed, p)
		case whole || s.ledger.originOf(mine.GetName()) == latestChange:
			c.hidden = append(c.hidden, p)
		default: // a ring that has lost records is no reason to forget one
			c.listed = append(c.listed, p)
		}
	}
	return c
}

// reconcile brings the ledger into line with what the ring shows.
func (s *Service) reconcile(t *task.Task, c comparison, leap uint64, ringHasPeers bool) error {
	forgotten, err := s.ledger.resolveHidden(t, c.hidden, leap)
	for _, r := range forgotten {
		s.foundBehind(r)
	}
	for _, p := range c.hidden {
		s.tellHolders(p.GetRecord())
	}
	return errors.Join(err, s.learn(t, c.others, onRing), s.ledger.noteListed(t, c.listed, ringHasPeers))
}

func (s *Service) isOwn(r *wire.Record) bool { return peer.ID(r.GetPublisher()) == s.self }

// ownKey returns where the name ring files this peer's record of a name.
func (s *Service) ownKey(name string) string {
	return catalog.Key(&wire.Entry{Record: &wire.Record{Name: name, Publisher: []byte(s.self)}})
}

// ownPage is this peer's part of a page of the name ring.
type ownPage struct {
	records map[string]*wire.Record // the live ones, by name
	// The page covers the keys of its span before end.
	end   string
	whole bool
}

// readOwn fails if the ring does not answer.
func (s *Service) readOwn(t *task.Task, span ring.Span, limit int) (ownPage, error) {
	page, err := s.read(t, s.cfg.Ordered, catalog.Query{Span: span, Limit: limit})
	if err != nil {
		return ownPage{}, err
	}
	if unanswered(page) {
		return ownPage{}, catalog.ErrNoAnswer
	}
	own := ownPage{records: map[string]*wire.Record{}, end: span.To, whole: page.Whole}
	if !page.Rest.Empty() {
		own.end = page.Rest.From
	}
	for _, e := range page.Entries {
		if r := e.GetRecord(); s.isOwn(r) {
			own.records[r.GetName()] = r
		}
	}
	return own, nil
}

// readBack returns the live records that the ring has of this peer for some sorted names.
func (s *Service) readBack(t *task.Task, names []string) (shown map[string]*wire.Record, whole bool, err error) {
	shown, whole = map[string]*wire.Record{}, true
	for len(names) > 0 {
		span := ring.Span{From: s.ownKey(names[0]), To: s.ownKey(names[len(names)-1]) + "\x00"}
		page, err := s.readOwn(t, span, len(names))
		if err != nil {
			return nil, false, err
		}
		whole = whole && page.whole
		for len(names) > 0 && s.ownKey(names[0]) < page.end {
			shown[names[0]] = page.records[names[0]]
			names = names[1:]
		}
	}
	return shown, whole, nil
}
