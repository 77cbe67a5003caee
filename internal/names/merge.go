package names

import (
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"peerd/internal/inventory"
	"peerd/internal/task"
	"peerd/protocol/wire"
)

// The ledger may be behind the network, if the peer was restored from a backup or
// from its keys alone, and its clock may be behind too. So a higher sequence number
// on the network need not be the later change. This file decides which one is.

// origin says where a record comes from that no other peer has confirmed. The
// values are part of the disk format, and 0 stands for a confirmed record.
type origin byte

const (
	// blindChange was made in an earlier run, before the peer had read the ring. It may
	// have come with a backup, or have followed a restore: only the clock can suggest which.
	blindChange origin = 1
	// latestChange was made in this run, or blindly under a clock that was plainly
	// behind. It is taken to be later than anything that the network has.
	latestChange origin = 2
	// fromHolder was learnt from a holder of its content, and the rings may lack it.
	fromHolder origin = 3
	// yieldingChange loses to any higher number, whatever the clock says. An earlier run made
	// it after reading the ring, and so above all that there was, or left it undone.
	yieldingChange origin = 4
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

// originIn decodes the value of an [unlistedRow].
func originIn(value []byte) origin {
	if len(value) == 0 {
		return onRing
	}
	return origin(value[0])
}

func (l *Ledger) originOf(name string) origin { return max(l.unlisted[name], l.provisional[name]) }

// prevails reports whether the ledger's record of a name is later than another with
// a higher number. A number from the future says nothing of when it was signed, unless
// the ledger's is from the future too: both then came from one clock that was ahead.
func (l *Ledger) prevails(mine, other *wire.Record, now uint64) bool {
	name := other.GetName()
	onlyOtherAhead := mine.GetSequence() <= now && other.GetSequence() > now
	return l.isLatest(name) || l.originOf(name) == blindChange && onlyOtherAhead
}

// isLatest reports whether the ledger's record of a name is later than any on the network.
// A ring's confirmation does not end that, since the ring may be one side of a partition.
func (l *Ledger) isLatest(name string) bool {
	return l.originOf(name) == latestChange || l.recent.has(name)
}

// isAhead reports whether a record from the network outranks the ledger's, which may be nil.
func isAhead(theirs, mine *wire.Record, from origin) bool {
	if theirs.GetSequence() == mine.GetSequence() {
		// The ring settles a tie between two records with one number. A holder does not.
		return from == onRing && !sameRecord(theirs, mine)
	}
	return theirs.GetSequence() > mine.GetSequence()
}

// correction is a record of the network's that was ahead of the ledger, and what
// the ledger had for its name before, if anything, and has now.
type correction struct{ theirs, before, now *wire.Record }

// merge takes in verified records of this peer's own that the network has. Each
// that is ahead of the ledger replaces the ledger's record, or has that signed
// again above it.
//
// A void record is passed over: a peer that the latest inventory has yet to reach may
// still serve it, and the ledger has dropped the tombstone that would have outranked it.
func (l *Ledger) merge(t *task.Task, records []*wire.Record, from origin, latest func() *inventory.Inventory) (corrections []correction, err error) {
	err = l.change(t, len(records), func(e *edit) error {
		for _, theirs := range records {
			mine, err := l.get(theirs.GetName())
			if err != nil {
				return err
			}
			alreadyHidden := from == fromHolder && theirs.GetSequence() <= l.hidden[theirs.GetName()]
			if alreadyHidden || voids(latest(), theirs) || !isAhead(theirs, mine.GetRecord(), from) {
				continue
			}
			e.raise(theirs.GetSequence())
			// A record does not say whether its folder was catalogued. Taking it to be so only costs a look.
			next := &wire.Publication{Record: theirs, Indexed: WasPut(theirs) && theirs.GetFolder()}
			if mine != nil && l.prevails(mine.GetRecord(), theirs, e.now) {
				next, err = e.overtake(next, mine)
			} else {
				err = e.adopt(next, from)
			}
			if err != nil {
				return err
			}
			corrections = append(corrections, correction{theirs, mine.GetRecord(), next.GetRecord()})
		}
		return nil
	})
	return corrections, err
}

// overtake signs mine again, above theirs, and returns the result.
func (e *edit) overtake(theirs, mine *wire.Publication) (*wire.Publication, error) {
	theirs.Replaced = mine.GetReplaced()
	if r := theirs.GetRecord(); WasPut(r) { // so that its holders are told
		e.add(contentRow+string(r.GetCid())+r.GetName(), mark)
	}
	next := again(mine)
	return next, e.supersede(theirs, next)
}

// again returns a publication to be signed once more.
func again(p *wire.Publication) *wire.Publication {
	return &wire.Publication{Record: proto.CloneOf(p.GetRecord()), Indexed: p.GetIndexed()}
}

// adopt stores a record as it was signed.
func (e *edit) adopt(p *wire.Publication, from origin) error {
	name := p.GetRecord().GetName()
	if from == onRing {
		e.unmark(name)
	} else {
		e.markUnlisted(name, from, from)
	}
	return e.store(p)
}

// current returns those publications that are still the ledger's, as it has them. It needs the lock.
func (l *Ledger) current(batch []*wire.Publication) (same []*wire.Publication, err error) {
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

// resolveHidden deals with live records that the ring has taken and does not show, so
// that it must have later tombstones. Nobody can read a tombstone's number, so the
// latest change is signed again after a leap. Any other record has been removed
// since this peer's backup was made, and is forgotten; it returns those.
func (l *Ledger) resolveHidden(t *task.Task, batch []*wire.Publication, leap uint64) (forgotten []*wire.Record, err error) {
	err = l.change(t, len(batch), func(e *edit) error {
		hidden, err := l.current(batch)
		if err != nil {
			return err
		}
		leapt := min(e.last+leap, maxLeap)
		for _, p := range hidden {
			name := p.GetRecord().GetName()
			if l.isLatest(name) {
				e.raise(leapt)
				if err := e.supersede(p, again(p)); err != nil {
					return err
				}
				continue
			}
			// No tombstone is signed: if the ring errs, the record is learnt again when it shows.
			e.add(publicationRow+name, nil)
			e.unmark(name)
			forgotten = append(forgotten, p.GetRecord())
		}
		return nil
	})
	if err != nil {
		return forgotten, err
	}
	l.writing.Lock(t)
	defer l.writing.Unlock()
	for _, r := range forgotten {
		l.hidden[r.GetName()] = r.GetSequence()
	}
	return forgotten, nil
}

// notePeers remembers that the peer has been on a ring with others.
func (l *Ledger) notePeers(t *task.Task) error {
	if l.hadPeers {
		return nil
	}
	l.writing.Lock(t)
	defer l.writing.Unlock()
	l.hadPeers = true
	return l.writeLater(t, Row{hadPeersRow, mark})
}

// noteListed notes that the rings have some publications. Any that has changed since
// stays unlisted. A ring without other peers confirms a change only provisionally.
func (l *Ledger) noteListed(t *task.Task, batch []*wire.Publication, ringHasPeers bool) error {
	l.writing.Lock(t)
	defer l.writing.Unlock()
	err := inBulk(t, len(batch), func() (err error) {
		batch, err = l.current(batch)
		return err
	})
	if err != nil {
		return err
	}
	var e edit
	for _, p := range batch {
		name := p.GetRecord().GetName()
		wasUnlisted, provisional := l.confirm(name, !ringHasPeers && !InFolder(p.GetRecord()))
		if len(p.GetReplaced()) > 0 {
			p.Replaced = nil
			if err := e.store(p); err != nil {
				return err
			}
		}
		// If there are others, the mark stays on disk: a restart may come before they are reached.
		keepMark := provisional && l.hadPeers
		if wasUnlisted && !keepMark {
			e.add(unlistedRow+name, nil)
		}
	}
	return l.writeLater(t, e.rows...)
}

// confirm takes a name off the unlisted ones. It needs the lock.
func (l *Ledger) confirm(name string, provisionally bool) (wasUnlisted, provisional bool) {
	from, wasUnlisted := l.unlisted[name]
	delete(l.unlisted, name)
	provisional = wasUnlisted && provisionally && len(l.provisional) < maxProvisional
	if provisional {
		l.provisional[name] = from
	}
	return wasUnlisted, provisional
}

func (l *Ledger) provisionalNames() []string { return slices.Sorted(maps.Keys(l.provisional)) }

// endProvisional counts all provisional changes as listed.
func (l *Ledger) endProvisional(t *task.Task) error {
	l.writing.Lock(t)
	defer l.writing.Unlock()
	var rows []Row
	for _, name := range l.provisionalNames() {
		rows = append(rows, Row{Key: unlistedRow + name})
		l.unmark(name)
	}
	return l.write(t, rows...)
}
