package kv

import (
	"bytes"
	"fmt"
)

// maxKeyBytes is badger's limit. A commit with a longer key would be in the journal, and could never reach the index.
const maxKeyBytes = 65000

// maxValueBytes is well below the size of badger's value log, for the same reason.
const maxValueBytes = valueLogBytes / 2

// Txn changes rows, all or none. Only one is open at a time. The first error
// sticks, and Commit reports it. Keys and values must not change afterwards.
type Txn struct {
	view  *View
	rows  []row
	place map[string]int // of each key in rows
	state state          // as it will be after the commit
}

// Begin waits until no other transaction is open, and begins one. It must be closed.
func (db *DB) Begin() *Txn {
	db.gate.enter()
	db.writing.Lock()
	t := db.newTxn()
	t.view.err = db.failed()
	return t
}

func (db *DB) newTxn() *Txn {
	return &Txn{view: db.newView(), place: map[string]int{}, state: db.state}
}

// Close ends the transaction, and drops its changes unless they were committed.
func (t *Txn) Close() {
	t.view.db.writing.Unlock()
	t.view.Close()
}

// Get is [View.Get], with the changes so far. The value must not be changed.
func (t *Txn) Get(key []byte) ([]byte, error) {
	if i, changed := t.place[string(key)]; changed {
		return t.rows[i].value, nil
	}
	return t.view.Get(key)
}

// Scan is [View.Scan]. It does not see the changes so far.
func (t *Txn) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	return t.view.Scan(prefix, from, visit)
}

// Set gives a key a value. A nil value is stored as an empty one.
func (t *Txn) Set(key, value []byte) {
	old, _ := t.Get(key) // the error sticks
	t.state.remove(key, old)
	t.Insert(key, value)
}

// Insert is Set for a key that is known to be absent, and spares a look-up. If the
// key is there after all, the next check of the digest rebuilds the index.
func (t *Txn) Insert(key, value []byte) {
	if value == nil {
		value = []byte{}
	}
	tooLarge := len(key) > maxKeyBytes || len(value) > maxValueBytes
	if tooLarge && t.view.err == nil {
		t.view.err = fmt.Errorf("a row of %d and %d bytes is too large", len(key), len(value))
	}
	t.state.add(key, value)
	t.put(row{key, value})
}

// Delete removes a key, if it is there.
func (t *Txn) Delete(key []byte) {
	if old, _ := t.Get(key); old != nil { // the error sticks
		t.state.remove(key, old)
		t.put(row{key: key})
	}
}

func (t *Txn) put(r row) {
	if i, changed := t.place[string(r.key)]; changed {
		t.rows[i] = r
		return
	}
	t.place[string(r.key)] = len(t.rows)
	t.rows = append(t.rows, r)
}

// Err returns the error that Commit would.
func (t *Txn) Err() error { return t.view.err }

// Commit makes the changes durable, and then visible. On a full disk it
// succeeds for as long as the journal's reserve lasts.
func (t *Txn) Commit() error {
	if t.view.err != nil || len(t.rows) == 0 {
		return t.view.err
	}
	return t.commit()
}

func (t *Txn) commit() error {
	db := t.view.db
	t.state.sequence++
	f := frame{kind: commitFrame, state: t.state}
	for _, r := range t.rows {
		f.rows = appendRow(f.rows, r)
	}
	roomy := CheckRoom(db.dir, LeastFree) == nil
	if err := db.journal.append(f, roomy); err != nil {
		db.writeFault.Store(&err)
		db.requestCheck()
		return err
	}
	db.writeFault.Store(nil)
	db.journalBytes.Store(db.journal.end)
	db.setState(t.state)
	db.apply(t.rows, &t.state, roomy)
	return nil
}

// apply makes rows visible that are in the journal. It cannot fail, since what
// the index does not take goes to the overlay. s is nil in the middle of a rebuild.
func (db *DB) apply(rows []row, s *state, roomy bool) {
	frozen := db.overlay.Load()
	if frozen == nil && roomy {
		err := db.index.write(rows, s)
		if err == nil {
			return
		}
		db.log.Warn("could not write the store's index; the journal has the change", "error", err)
	}
	var next *overlay
	if frozen != nil {
		next = frozen.Clone()
	} else {
		next = newOverlay()
		db.requestCheck() // has maintenance watch for a chance to thaw
	}
	for _, r := range rows {
		next.ReplaceOrInsert(row{bytes.Clone(r.key), bytes.Clone(r.value)})
	}
	db.overlay.Store(next)
}
