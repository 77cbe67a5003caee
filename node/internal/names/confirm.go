package names

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// A record that a tombstone hides is signed again after leaps that grow by
// leapFactor from firstLeap. maxRounds of them pass a clock that was millennia ahead.
const (
	firstLeap  = uint64(time.Minute / time.Microsecond)
	leapFactor = 16
	maxRounds  = 10
)

var errOvertaken = errors.New("the name ring keeps showing another record; does a second peer run with this one's identity?")

// publish returns once the rings show some of this peer's publications, or later ones.
// The ring takes an outdated record without a word, so each is read back.
func (s *Service) publish(ctx context.Context, batch []*wire.Publication) error {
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
		company := s.recall.company.Load() // before the ring answers, since others may join just after
		if err := s.deliver(ctx, batch); err != nil {
			return err
		}
		shown, whole, err := s.readBack(ctx, names)
		if err != nil {
			return err
		}
		if err := s.settle(batch, shown, whole, leap, company); err != nil {
			return err
		}
		if batch, err = s.ledger.stillUnlisted(names); err != nil {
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

// sameEffect reports whether two records, either of which may be nil, give a name the same content or both none.
func sameEffect(a, b *wire.Record) bool {
	if !live(a) || !live(b) {
		return live(a) == live(b)
	}
	return CID(a) == CID(b)
}

// settle brings the ledger into line with what the ring shows of a batch that it has just taken.
func (s *Service) settle(batch []*wire.Publication, shown map[string]*wire.Record, whole bool, leap uint64, company bool) error {
	var listed, hidden []*wire.Publication
	var others []*wire.Record
	for _, p := range batch {
		mine := p.GetRecord()
		switch theirs := shown[mine.GetName()]; {
		case theirs != nil && !sameRecord(theirs, mine):
			others = append(others, theirs)
		case theirs != nil || !live(mine):
			listed = append(listed, p)
		case whole || s.ledger.originOf(mine.GetName()) == latestChange:
			hidden = append(hidden, p)
		default: // a ring that has lost records is no reason to forget one
			listed = append(listed, p)
		}
	}
	defer signal(s.chores) // for the rows that are deferred
	forgotten, err := s.ledger.hidden(hidden, leap)
	for _, r := range forgotten {
		s.foundBehind(r)
	}
	for _, p := range hidden {
		s.tellHolders(p.GetRecord())
	}
	return errors.Join(err, s.learn(others, onRing), s.ledger.listed(listed, company))
}

func (s *Service) isOwn(r *wire.Record) bool { return peer.ID(r.GetPublisher()) == s.content.Host.ID() }

// ownKey returns where the name ring files this peer's record of a name.
func (s *Service) ownKey(name string) string {
	return catalog.Key(&wire.Entry{Record: &wire.Record{Name: name, Publisher: []byte(s.content.Host.ID())}})
}

// ownPage is this peer's part of a page of the name ring.
type ownPage struct {
	records map[string]*wire.Record // the live ones, by name
	// The page covers the keys of its span before end.
	end   string
	whole bool
}

// readOwn fails if the ring does not answer.
func (s *Service) readOwn(ctx context.Context, span ring.Span, limit int) (ownPage, error) {
	page, err := s.read(ctx, s.Ordered, catalog.Query{Span: span, Limit: limit})
	if err != nil {
		return ownPage{}, err
	}
	if !page.Whole && page.Rest == (ring.Span{}) {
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
func (s *Service) readBack(ctx context.Context, names []string) (shown map[string]*wire.Record, whole bool, err error) {
	shown, whole = map[string]*wire.Record{}, true
	for len(names) > 0 {
		span := ring.Span{From: s.ownKey(names[0]), To: s.ownKey(names[len(names)-1]) + "\x00"}
		page, err := s.readOwn(ctx, span, len(names))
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
