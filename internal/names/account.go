package names

import (
	"encoding/binary"
	"errors"
	"slices"

	"peerd/internal/inventory"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// These rows of the ledger's table say what the next inventory covers.
const (
	stretchRow = "x" // with a kind and a first number; holds the last number
	keepRow    = "k" // with a subject, which every inventory lists
	// These are whole keys.
	supersededRow = "y" // holds account.superseded
	settledRow    = "z" // holds account.settled
)

// account is what the ledger knows for the sake of its inventories. Each write of
// the ledger takes along what has changed of it.
type account struct {
	// numbers is changed for records only under the ledger's lock, since an edit may read it in disk work.
	numbers *inventory.Numbers
	// superseded counts the records and manifests that have been replaced since the
	// last inventory, and savedSuperseded is what the disk says.
	superseded, savedSuperseded uint64
	// unsavedKeeps are the subjects that are yet to get a [keepRow].
	unsavedKeeps []inventory.Subject
	// settled has the hashes of the inventories whose word the ledger already holds:
	// the latest, and the one that is about to replace it. Any other was signed by a
	// run that this disk knows nothing of.
	settled [2]uint64
}

func (l *Ledger) openAccount(clock protocol.Clock) error {
	var saved []inventory.Stretch
	scanErr := l.Scan(stretchRow, func(rest string, value []byte) bool {
		if len(rest) == 9 && len(value) == 8 { // the numbers of a damaged one merely stay uncovered
			first, last := binary.BigEndian.Uint64([]byte(rest[1:])), binary.BigEndian.Uint64(value)
			saved = append(saved, inventory.Stretch{Kind: inventory.Kind(rest[0]), First: first, Last: last})
		}
		return true
	})
	l.numbers = inventory.NewNumbers(clock, saved)

	count, countErr := l.Value(supersededRow)
	l.superseded, _ = binary.Uvarint(count) // if it is damaged, the next inventory comes later
	l.savedSuperseded = l.superseded

	hashes, hashesErr := l.Value(settledRow)
	if len(hashes) == 16 {
		l.settled = [2]uint64{binary.BigEndian.Uint64(hashes), binary.BigEndian.Uint64(hashes[8:])}
	}
	return errors.Join(scanErr, countErr, hashesErr)
}

// unsavedRows returns the rows that have changed, and what to call once they are on disk.
func (a *account) unsavedRows() (rows []Row, saved func()) {
	// The keeps come first. Without one, the number of its withdrawal must stay uncovered.
	slices.Sort(a.unsavedKeeps)
	a.unsavedKeeps = slices.Compact(a.unsavedKeeps)
	for _, subject := range a.unsavedKeeps {
		rows = append(rows, keep(subject))
	}
	keeps, stretches, superseded := len(rows), a.numbers.Unsaved(), a.superseded
	for _, s := range stretches {
		key := binary.BigEndian.AppendUint64(append([]byte(stretchRow), byte(s.Kind)), s.First)
		rows = append(rows, Row{string(key), binary.BigEndian.AppendUint64(nil, s.Last)})
	}
	if superseded != a.savedSuperseded {
		rows = append(rows, Row{supersededRow, binary.AppendUvarint(nil, superseded)})
	}
	return rows, func() {
		a.unsavedKeeps = a.unsavedKeeps[keeps:]
		a.numbers.Saved(stretches)
		a.savedSuperseded = superseded
	}
}

func (a *account) hasSettled(inv *inventory.Inventory) bool {
	return inv == nil || slices.Contains(a.settled[:], inv.Hash())
}

func settledRowOf(hashes [2]uint64) Row {
	return Row{settledRow, binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, hashes[0]), hashes[1])}
}

// keep returns the row that has every inventory list a subject.
func keep(s inventory.Subject) Row {
	return Row{string(binary.BigEndian.AppendUint64([]byte(keepRow), s)), mark}
}

// accountFor notes a record that is being signed in place of another, which may be nil.
func (e *edit) accountFor(before, next *wire.Record) {
	if !e.tentative { // its number may be one that a forgotten run has used
		e.numbered = append(e.numbered, next.GetSequence())
	}
	if before != nil {
		e.superseded++
	}
}

// note takes in what an edit has signed. It needs the lock.
func (a *account) note(e *edit) {
	for _, sequence := range e.numbered {
		a.numbers.Note(inventory.Records, sequence)
		a.numbers.Note(inventory.Records, sequence+1) // the keyword index may sign a tombstone with it
	}
	a.superseded += e.superseded
}
