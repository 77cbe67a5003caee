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
	durable int // those of the writers that mean to pin it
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

func (s *Store) load() error {
	return s.db.View(func(txn *badger.Txn) error {
		used, err := readUint64(txn, []byte{usedPrefix})
		if err != nil {
			return err
		}
		s.used = int64(used)
		it := txn.NewIterator(badger.IteratorOptions{Prefix: []byte{entryPrefix}})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			e := &entry{id: binary.BigEndian.Uint64(it.Item().Key()[1:])}
			if err := it.Item().Value(func(v []byte) error { return json.Unmarshal(v, &e.record) }); err != nil {
				return fmt.Errorf("entry %d: %w", e.id, err)
			}
			s.byID[e.id], s.lastID = e, e.id
			s.index(e)
		}
		return nil
	})
}

// change is one transaction, and what it does to the state in memory. The
// first error sticks, and commit reports it.
type change struct {
	store     *Store
	txn       *badger.Txn
	records   map[*entry]record
	used      int64 // added to the used bytes
	treeBytes int64 // written to badger's tree, roughly
	err       error
}

// begin needs Store.write. The caller discards c.txn.
func (s *Store) begin() *change {
	return &change{store: s, txn: s.db.NewTransaction(true), records: map[*entry]record{}}
}

func (c *change) set(key, value []byte) {
	if c.err == nil {
		c.err = c.txn.Set(key, value)
	}
	c.treeBytes += 2*int64(len(key)) + int64(len(value)%inlineBytes)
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
	if c.err == nil {
		c.err = c.txn.Commit()
	}
	if c.err != nil {
		return fmt.Errorf("write to the store: %w", c.err)
	}
	s.mu.Lock()
	s.used += c.used
	for e, r := range c.records {
		e.record = r
		s.index(e)
	}
	s.mu.Unlock()
	s.upkeep.note(c.treeBytes, max(-c.used, 0))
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
