package store

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/ipfs/go-cid"
)

type state string

const (
	staging  state = "staging"  // a put under way; its root is not known yet
	partial  state = "partial"  // a download, under way or interrupted
	whole    state = "whole"    // every block is here
	removing state = "removing" // its blocks are being released
)

// record is the part of an entry that is on disk.
type record struct {
	State    state     `json:"state"`
	Root     cid.Cid   `json:"root"`
	Name     string    `json:"name,omitempty"`
	Size     int64     `json:"size"`     // of the content
	DAGSize  int64     `json:"dag_size"` // of the blocks, repeats included
	Charged  int64     `json:"charged"`  // of the distinct blocks, with their overhead
	Pinned   bool      `json:"pinned,omitempty"`
	Copy     bool      `json:"copy,omitempty"`
	Added    time.Time `json:"added"`
	LastUsed time.Time `json:"last_used"`
}

// entry is a set of blocks that the store keeps or drops as one. Its record
// changes only under both Store.write and Store.mu; the rest needs Store.mu.
type entry struct {
	id uint64
	record
	touched time.Time // a later LastUsed, not yet on disk
	writers int
	durable int // those of the writers that mean to keep it for good
	lost    int // its blocks that were dropped as damaged
}

// kept is the part of an entry's charge that cannot be evicted.
func (r record) kept() int64 {
	if r.State == whole && (r.Pinned || r.Copy) {
		return r.Charged
	}
	return 0
}

func (e *entry) lastUsed() time.Time {
	if e.touched.After(e.LastUsed) {
		return e.touched
	}
	return e.LastUsed
}

// newEntry needs mu. The entry reaches the disk with its first blocks.
func (s *Store) newEntry(st state, root cid.Cid) *entry {
	s.lastID++
	now := time.Now()
	e := &entry{id: s.lastID, record: record{State: st, Root: root, Added: now, LastUsed: now}}
	s.byID[e.id] = e
	s.index(e)
	return e
}

func (s *Store) index(e *entry) {
	switch {
	case e.State == whole, e.State == partial:
		s.byRoot[e.Root] = e
	case s.byRoot[e.Root] == e:
		delete(s.byRoot, e.Root)
	}
}

// tally adds a record to the totals, or with sign -1 takes it off. It needs mu.
func (s *Store) tally(r record, sign int) {
	if s.kept += int64(sign) * r.kept(); r.State == whole {
		s.counts[r.kind()] += sign
	}
}

// change is one transaction, and what it does to the state in memory. The
// first error sticks, and commit reports it.
type change struct {
	store     *Store
	txn       *badger.Txn
	records   map[*entry]record
	used      int64 // added to the used bytes
	usedLarge int64
	treeBytes int64           // written to badger's tree, roughly
	deadBytes int64           // deleted from badger
	stored    map[string]bool // the hashes of the blocks whose bytes it stores
	trash     []string        // the files of large blocks that it deletes
	err       error
}

// begin needs Store.write. The caller discards c.txn.
func (s *Store) begin() *change {
	return &change{store: s, txn: s.db.NewTransaction(true), records: map[*entry]record{}, stored: map[string]bool{}}
}

func (c *change) set(key, value []byte) { c.setEntry(badger.NewEntry(key, value)) }

func (c *change) setEntry(e *badger.Entry) {
	if c.treeBytes += 2 * int64(len(e.Key)); len(e.Value) < inlineBytes {
		c.treeBytes += int64(len(e.Value))
	}
	if c.err == nil {
		c.err = c.txn.SetEntry(e)
	}
}

// charge adds a block to the used bytes, or with sign -1 takes it off.
func (c *change) charge(r refs, sign int64) {
	if c.used += sign * r.charge(); r.size >= largeBytes {
		c.usedLarge += sign * r.charge()
	}
}

func (c *change) delete(key []byte) {
	if c.err == nil {
		c.err = c.txn.Delete(key)
	}
	c.treeBytes += 2 * int64(len(key))
}

func (c *change) save(e *entry, r record) {
	value, err := json.Marshal(r)
	if c.err == nil {
		c.err = err
	}
	c.set(entryKey(e.id), value)
	c.records[e] = r
}

func (c *change) commit() error {
	s := c.store
	if c.used != 0 {
		c.set([]byte{usedPrefix}, binary.BigEndian.AppendUint64(nil, uint64(s.used+c.used)))
	}
	if c.usedLarge != 0 {
		c.set([]byte{largePrefix}, binary.BigEndian.AppendUint64(nil, uint64(s.usedLarge+c.usedLarge)))
	}
	if err := checkFree(s.dir, leastFree); err != nil {
		return err
	}
	if c.err == nil {
		c.err = c.txn.Commit()
	}
	if c.err != nil {
		return fmt.Errorf("write to the store: %w", c.err)
	}
	s.mu.Lock()
	s.used += c.used
	s.usedLarge += c.usedLarge
	for e, r := range c.records {
		if r.kept() < e.kept() {
			s.doomed = nil
		}
		s.tally(e.record, -1)
		s.tally(r, +1)
		e.record = r
		s.index(e)
	}
	s.mu.Unlock()
	s.large.discard(c.trash...)
	s.noteWritten(c.treeBytes, c.deadBytes)
	return nil
}

// update saves a changed record. It needs Store.write.
func (s *Store) update(e *entry, edit func(*record)) error {
	c := s.begin()
	defer c.txn.Discard()
	r := e.record
	edit(&r)
	c.save(e, r)
	return c.commit()
}

// saveUseTimes carries the order of use over a restart. A crash loses only
// that order.
func (s *Store) saveUseTimes() error {
	batch := s.db.NewWriteBatch()
	defer batch.Cancel()
	for _, e := range s.byRoot {
		if r := e.record; r.State == whole && e.touched.After(r.LastUsed) {
			r.LastUsed = e.touched
			value, err := json.Marshal(r)
			if err == nil {
				err = batch.Set(entryKey(e.id), value)
			}
			if err != nil {
				return err
			}
		}
	}
	return batch.Flush()
}
