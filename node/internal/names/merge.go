package names

import (
	"bytes"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
	"peerd/store"
)

// The ledger may be behind the network, if the peer was restored from a backup or
// from its keys alone, and its clock may be behind too. So a higher sequence number
// on the network need not be the later change. This file decides which one is.

// origin says where a record comes from that no other peer has confirmed. The
// values are part of the disk format, and 0 stands for a confirmed record.
type origin byte

const (
	// earlierChange was made in an earlier run, so it may have come with a backup.
	earlierChange origin = 1
	// latestChange was made in this run, or under a clock that was plainly behind.
	// Nothing that the network has can be later.
	latestChange origin = 2
	// fromHolder was learnt from a holder of its content, and the rings may lack it.
	fromHolder origin = 3
	// onRing was learnt from the name ring, which confirms it.
	onRing origin = 0
)

const (
	// earliestClock is the start of 2020, in microseconds. A clock before that is not set.
	earliestClock = 1_577_836_800_000_000
	// maxLeap bounds the number that a leap goes to, so that the numbers never run out.
	maxLeap = 1 << 62
	// maxProvisional bounds the changes that are checked again when a lone peer finds others.
	maxProvisional = 1024
)

func (l *ledger) originOf(name string) origin {
	l.marks.Lock()
	defer l.marks.Unlock()
	return max(l.unlisted[name], l.provisional[name])
}

// prevails reports whether the ledger's record of a name is later than another with
// a higher number. A number from the future says nothing of when it was signed.
func (l *ledger) prevails(other *wire.Record) bool {
	from := l.originOf(other.GetName())
	return from == latestChange || from == earlierChange && other.GetSequence() > clock()
}

func sameRecord(a, b *wire.Record) bool { return bytes.Equal(a.GetSignature(), b.GetSignature()) }

// merge takes in verified records of this peer's own that the network has. Each
// that is ahead of the ledger replaces the ledger's record, or has that signed
// again above it. merge returns those records, and what the ledger has for them now.
func (l *ledger) merge(records []*wire.Record, from origin) (ahead, now []*wire.Record, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := edit{ledger: l}
	for _, theirs := range records {
		mine, err := l.get(theirs.GetName())
		if err != nil {
			return nil, nil, err
		}
		// The ring settles a tie between two records with one number. A holder does not.
		tied := theirs.GetSequence() == mine.GetRecord().GetSequence()
		if theirs.GetSequence() < mine.GetRecord().GetSequence() || tied && from != onRing || sameRecord(theirs, mine.GetRecord()) {
			continue
		}
		// A record does not say whether its folder was catalogued. Taking it to be so only costs a look.
		next := &wire.Publication{Record: theirs, Indexed: wasPut(theirs) && theirs.GetFolder()}
		l.last = max(l.last, theirs.GetSequence())
		if mine != nil && l.prevails(theirs) {
			overtaken := next
			overtaken.Replaced = mine.GetReplaced()
			next = again(mine)
			if wasPut(theirs) { // so that its holders are told
				e.add(contentRow+string(theirs.GetCid())+theirs.GetName(), mark)
			}
			err = e.supersede(overtaken, next)
		} else {
			err = e.adopt(next, from)
		}
		if err != nil {
			return nil, nil, err
		}
		ahead, now = append(ahead, theirs), append(now, next.GetRecord())
	}
	return ahead, now, e.commit()
}

// again returns a publication to be signed once more.
func again(p *wire.Publication) *wire.Publication {
	return &wire.Publication{Record: proto.CloneOf(p.GetRecord()), Indexed: p.GetIndexed()}
}

// adopt stores a record as it was signed.
func (e *edit) adopt(p *wire.Publication, from origin) error {
	name := p.GetRecord().GetName()
	if from == onRing {
		e.add(unlistedRow+name, nil)
		e.unmark(name)
	} else {
		e.markUnlisted(name, from, from)
	}
	return e.store(p)
}

// current returns those publications that are still the ledger's, as it has them. It needs mu.
func (l *ledger) current(batch []*wire.Publication) (same []*wire.Publication, err error) {
	for _, sent := range batch {
		p, err := l.get(sent.GetRecord().GetName())
		if err != nil {
			return nil, err
		}
		if p != nil && sameRecord(p.GetRecord(), sent.GetRecord()) {
			same = append(same, p)
		}
	}
	return same, nil
}

// hidden deals with live records that the ring has taken and does not show, so that
// it must have later tombstones. Nobody can read a tombstone's number, so the
// latest change is signed again after a leap. Any other record has been removed
// since this peer's backup was made, and is forgotten; hidden returns those.
func (l *ledger) hidden(batch []*wire.Publication, leap uint64) (forgotten []*wire.Record, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if batch, err = l.current(batch); err != nil {
		return nil, err
	}
	e, leapt := edit{ledger: l}, max(l.last, min(l.last+leap, maxLeap))
	for _, p := range batch {
		name := p.GetRecord().GetName()
		if l.originOf(name) == latestChange {
			l.last = max(l.last, leapt)
			if err := e.supersede(p, again(p)); err != nil {
				return nil, err
			}
			continue
		}
		// No tombstone is signed: if the ring errs, the record is learnt again when it shows.
		e.add(publicationRow+name, nil)
		e.add(unlistedRow+name, nil)
		l.unmark(name)
		forgotten = append(forgotten, p.GetRecord())
	}
	return forgotten, e.commit()
}

// noteCompany remembers that the peer has been on a ring with others.
func (l *ledger) noteCompany() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hadCompany {
		return nil
	}
	l.hadCompany = true
	return l.writeLater(store.Row{Key: []byte(companyRow), Value: mark})
}

// listed notes that the rings have some publications. Any that has changed since
// stays unlisted. Without company, a ring confirms a change only provisionally.
func (l *ledger) listed(batch []*wire.Publication, company bool) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if batch, err = l.current(batch); err != nil {
		return err
	}
	e := edit{ledger: l}
	for _, p := range batch {
		name := p.GetRecord().GetName()
		wasUnlisted, provisional := l.confirm(name, !company && !inFolder(p.GetRecord()))
		if len(p.GetReplaced()) > 0 {
			p.Replaced = nil
			if err := e.store(p); err != nil {
				return err
			}
		}
		// If there are others, the mark stays on disk: a restart may come before they are reached.
		if wasUnlisted && (!provisional || !l.hadCompany) {
			e.add(unlistedRow+name, nil)
		}
	}
	return l.writeLater(e.rows...)
}

// confirm takes a name off the unlisted ones.
func (l *ledger) confirm(name string, provisionally bool) (wasUnlisted, provisional bool) {
	l.marks.Lock()
	defer l.marks.Unlock()
	from, wasUnlisted := l.unlisted[name]
	delete(l.unlisted, name)
	provisional = wasUnlisted && provisionally && len(l.provisional) < maxProvisional
	if provisional {
		l.provisional[name] = from
	}
	return wasUnlisted, provisional
}

func (l *ledger) provisionalNames() []string {
	l.marks.Lock()
	defer l.marks.Unlock()
	return slices.Sorted(maps.Keys(l.provisional))
}

// witnessed ends the provisional state of all changes.
func (l *ledger) witnessed() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var rows []store.Row
	for _, name := range l.provisionalNames() {
		rows = append(rows, store.Row{Key: []byte(unlistedRow + name)})
		l.unmark(name)
	}
	return l.write(rows...)
}
