package names

import (
	"encoding/binary"
	"slices"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/inventory"
	"peerd/internal/task"
	"peerd/protocol/wire"
)

// Decide returns a name's next publication, unsigned, or nil to leave it. old is
// nil for a new name. It may read the ledger, and may run as disk work.
type Decide func(name string, old *wire.Publication) (*wire.Publication, error)

// Update changes some distinct names, and returns their new publications. If any
// changes, the rows in with are written first; with one name, all is one transaction.
func (l *Ledger) Update(t *task.Task, names []string, decide Decide, with ...Row) ([]*wire.Publication, error) {
	return l.update(t, false, names, decide, with)
}

// UpdateTentatively is [Ledger.Update] for a change that an earlier run left undone.
// That may have come with a backup, so it yields to any later record on the rings.
func (l *Ledger) UpdateTentatively(t *task.Task, names []string, decide Decide, with ...Row) ([]*wire.Publication, error) {
	return l.update(t, true, names, decide, with)
}

// Sequence returns the number of a name's latest record, or 0. It grows with every change of the name.
func (l *Ledger) Sequence(name string) (uint64, error) {
	p, err := l.get(name)
	return p.GetRecord().GetSequence(), err
}

// Content returns what a name has now, which is undefined if it has nothing.
func (l *Ledger) Content(name string) (cid.Cid, error) {
	if name == "" {
		return cid.Undef, nil
	}
	p, err := l.get(name)
	if err != nil || !Live(p.GetRecord()) {
		return cid.Undef, err
	}
	return CID(p.GetRecord()), nil
}

func (l *Ledger) update(t *task.Task, tentative bool, names []string, decide Decide, with []Row) (changed []*wire.Publication, err error) {
	err = l.change(t, len(names), func(e *edit) error {
		e.tentative = tentative
		for _, name := range names {
			old, err := l.get(name)
			if err != nil {
				return err
			}
			next, err := decide(name, old)
			if err != nil {
				return err
			}
			if next == nil {
				continue
			}
			if err := e.supersede(old, next); err != nil {
				return err
			}
			if err := l.trackVersions(e, old, next); err != nil {
				return err
			}
			changed = append(changed, next)
		}
		if len(changed) > 0 {
			e.rows = slices.Concat(with, e.rows)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return changed, nil
}

// edit collects one write to the ledger. It changes nothing but itself, so it can
// be filled in disk work.
type edit struct {
	signing
	// now is the wall clock as a sequence number, and last the highest one so far.
	now, last uint64
	// clockBehind is set if now is plainly wrong. The numbers that the edit itself
	// uses up do not count, since it reads the clock only once.
	clockBehind bool
	// tentative is set if its records must not outrank what was signed since a backup.
	tentative bool
	informed  bool // as the ledger is
	rows      []Row
	// numbered and superseded are what the edit adds to the [account].
	numbered   []uint64
	superseded uint64
	// The marks to change in memory once the rows are on disk.
	toList      map[string]origin
	toUnmark    []string
	toCatalogue []string
	changed     []string // the names that it has signed, but for entries of folders
}

// change has plan fill an edit of about so many records, and writes that.
func (l *Ledger) change(t *task.Task, records int, plan func(*edit) error) error {
	if records == 0 {
		return nil
	}
	l.writing.Lock(t)
	defer l.writing.Unlock()
	e := &edit{signing: signing{signer: l.signatures.signer}, now: l.clock(), toList: map[string]origin{}}
	e.informed = l.informed
	e.raise(l.last)
	if covered := l.owner.ownInventory().Highest(inventory.Records); covered > l.last+1 {
		e.raise(covered) // the ledger is from before that inventory, which would make a lower number void
	}
	if err := inBulk(t, records, func() error { return plan(e) }); err != nil || len(e.rows) == 0 {
		return err
	}
	// A write that fails may have stored some rows, so last and edits change in any case.
	l.last = e.last
	l.note(e)
	err := l.write(t, slices.Insert(e.rows, 0, l.lastRow())...)
	l.edits++
	if err != nil {
		return err
	}
	l.signatures.trust(e.signed...)
	for _, name := range e.toUnmark {
		l.unmark(name)
	}
	for name, from := range e.toList {
		l.unlisted[name] = from
		delete(l.provisional, name)
	}
	l.recent.note(e.changed, !e.tentative)
	for _, name := range e.toCatalogue {
		l.folders[name] = true
	}
	l.owner.ledgerChanged()
	return nil
}

func (l *Ledger) lastRow() Row { return Row{sequenceRow, binary.AppendUvarint(nil, l.last)} }

// raise has all later records signed above a number.
func (e *edit) raise(sequence uint64) {
	e.last = max(e.last, sequence)
	e.clockBehind = e.clockBehind || e.now < max(sequence, earliestClock)
}

func (e *edit) add(key string, value []byte) { e.rows = append(e.rows, Row{key, value}) }

func (e *edit) markUnlisted(name string, now, afterRestart origin) {
	e.toList[name] = now
	e.add(unlistedRow+name, []byte{byte(afterRestart)})
}

func (e *edit) unmark(name string) {
	e.toUnmark = append(e.toUnmark, name)
	e.add(unlistedRow+name, nil)
}

// origins says how the edit's own records rank against higher numbers, now and after a restart.
func (e *edit) origins() (inThisRun, afterRestart origin) {
	switch {
	case e.tentative:
		return yieldingChange, yieldingChange
	case e.informed:
		return latestChange, yieldingChange
	case e.clockBehind:
		return latestChange, latestChange
	}
	return latestChange, blindChange
}

// supersede signs next as the successor of old.
func (e *edit) supersede(old, next *wire.Publication) error {
	before, r := old.GetRecord(), next.GetRecord()
	inThisRun, afterRestart := e.origins()
	e.last = max(e.last, before.GetSequence()) + 2 // the gap is for the keyword index
	if !e.tentative {
		e.last = max(e.last, e.now) // with the clock, a peer that was restored is usually right the first time
	}
	r.Sequence = e.last
	e.accountFor(before, r)
	next.Replaced = old.GetReplaced()
	if Live(before) {
		next.Replaced = append(next.Replaced, before)
	}
	if err := e.sign(r); err != nil {
		return err
	}
	e.markUnlisted(r.GetName(), inThisRun, afterRestart)
	if !InFolder(r) {
		e.changed = append(e.changed, r.GetName())
	}
	if old.GetIndexed() || next.GetIndexed() {
		e.add(folderRow+r.GetName(), mark)
		e.toCatalogue = append(e.toCatalogue, r.GetName())
	}
	return e.store(next)
}

func (e *edit) store(p *wire.Publication) error {
	r := p.GetRecord()
	if !InFolder(r) {
		e.add(contentRow+string(r.GetCid())+r.GetName(), mark)
	}
	raw, err := proto.Marshal(p)
	e.add(publicationRow+r.GetName(), raw)
	return err
}
