package store

import (
	"cmp"
	"encoding/json"
	"fmt"

	"peerd/store/internal/kv"
)

// change is one transaction, and what it does to the files and to the state in
// memory. The first error sticks, and commit reports it.
type change struct {
	store     *Store
	txn       *kv.Txn
	records   map[*entry]record
	used      int64 // added to the used bytes
	usedLarge int64
	kept      int64            // added to the bytes that are counted as kept
	counted   map[*entry]int64 // added to each entry's
	treeBytes int64            // written to the index, roughly
	deadBytes int64            // deleted from the index or from packs
	stored    map[string]bool  // the hashes of the blocks whose bytes it stores
	run       run              // what it appends to the open pack
	points    bool             // it writes a pointer
	trash     []string         // the files that it deletes
	err       error
}

// begin needs Store.write. The caller closes the change.
func (s *Store) begin() *change {
	return &change{store: s, txn: s.db.Begin(), records: map[*entry]record{}, counted: map[*entry]int64{}, stored: map[string]bool{}}
}

func (c *change) close() { c.txn.Close() }

func (c *change) set(key, value []byte) {
	c.treeBytes += int64(2*len(key) + len(value))
	c.txn.Set(key, value)
}

// insert is set for a key that is absent.
func (c *change) insert(key, value []byte) {
	c.treeBytes += int64(2*len(key) + len(value))
	c.txn.Insert(key, value)
}

func (c *change) delete(key []byte) {
	c.treeBytes += int64(2 * len(key))
	c.txn.Delete(key)
}

// point says where the bytes are of a block that has no pointer.
func (c *change) point(hash []byte, p pointer) {
	c.points = true
	c.insert(pointerKey(hash), p.encode())
}

// charge adds a block to the used bytes, or with sign -1 takes it off.
func (c *change) charge(r refs, sign int64) {
	c.used += sign * r.charge()
	if r.size >= largeBytes {
		c.usedLarge += sign * r.charge()
	}
}

// save stores e's next record. It follows the changes to e's members.
func (c *change) save(e *entry, r record) {
	r.Counted = e.Counted + c.counted[e]
	value, err := json.Marshal(r)
	c.err = cmp.Or(c.err, err)
	c.set(entryKey(e.id), value)
	c.records[e] = r
}

func (c *change) commit() error {
	s := c.store
	c.recountChanged()
	if c.kept != 0 {
		c.set([]byte{keptPrefix}, encodeUint64(uint64(s.kept.counted+c.kept)))
	}
	if c.used != 0 {
		c.set([]byte{usedPrefix}, encodeUint64(uint64(s.used+c.used)))
	}
	if c.usedLarge != 0 {
		c.set([]byte{largePrefix}, encodeUint64(uint64(s.usedLarge+c.usedLarge)))
	}
	c.recordSerial()
	trashRow := c.recordTrash()
	err := cmp.Or(c.err, c.txn.Err())
	if err == nil {
		err = c.writeRun()
	}
	if err != nil {
		c.dropRun()
		return fmt.Errorf("write to the store: %w", err)
	}
	if err := c.txn.Commit(); err != nil {
		// A commit whose sync failed may yet be found after a power cut, and would then
		// point at the run. So its bytes stay, and the next run begins a new pack.
		s.large.open = openPack{}
		return fmt.Errorf("write to the store: %w", err)
	}
	c.confirmRun()
	c.applyToMemory()
	s.large.discard(trashRow, c.trash...)
	s.noteWritten(c.treeBytes, c.deadBytes)
	return nil
}

// recordSerial keeps a later run from using a serial number again whose folder
// has gone missing, while rows still point there. It changes once a folder.
func (c *change) recordSerial() {
	if !c.points {
		return
	}
	large := c.store.large
	if !large.expectsFiles.Load() {
		// The marker comes first, or a check meanwhile would take the folder for unmounted.
		if err := large.mark(); err != nil {
			c.err = cmp.Or(c.err, err)
			return
		}
		large.expectsFiles.Store(true)
	}
	recorded, err := readUint64(c.txn, []byte{serialPrefix})
	c.err = cmp.Or(c.err, err)
	if next := large.next.Load(); next > recorded {
		c.set([]byte{serialPrefix}, encodeUint64(nextFolder(next)))
	}
}

func (c *change) applyToMemory() {
	s := c.store
	s.mu.Lock()
	defer s.mu.Unlock()
	s.used += c.used
	s.usedLarge += c.usedLarge
	s.kept.counted += c.kept
	for e, r := range c.records {
		if e.isKept() && !r.isKept() {
			s.victims = nil
		}
		s.tally(e.record, -1)
		s.tally(r, +1)
		e.record = r
		s.index(e)
	}
}
