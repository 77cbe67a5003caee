package store

import (
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/part"
)

type state string

const (
	staging  state = "staging"  // a put under way; its root is not known yet
	partial  state = "partial"  // a download, under way or interrupted
	whole    state = "whole"    // every block is here
	removing state = "removing" // its blocks are being released
	// unclaimed blocks have lost the record of their file. They are set aside: kept until the operator discards them.
	unclaimed state = "unclaimed"
)

// record is the part of an entry that is on disk.
type record struct {
	State   state   `json:"state"`
	Root    cid.Cid `json:"root"`
	Name    string  `json:"name,omitempty"`
	Size    int64   `json:"size"`     // of the content
	DAGSize int64   `json:"dag_size"` // of the blocks, repeats included
	Charged int64   `json:"charged"`  // of the distinct blocks, with their overhead
	// Counted is the part of Charged whose members are counted as kept. [change.save] sets it.
	Counted int64 `json:"counted,omitempty"`
	Pinned  bool  `json:"pinned,omitempty"`
	Copy    bool  `json:"copy,omitempty"`
	// Incomplete is set on a whole file that has lost the records of some of its blocks.
	Incomplete bool      `json:"incomplete,omitempty"`
	Added      time.Time `json:"added"`
	LastUsed   time.Time `json:"last_used"`
}

// entry is a set of blocks that the store keeps or drops as one. Its record
// changes only under both Store.write and Store.mu; the rest needs Store.mu.
type entry struct {
	id uint64
	record
	touched    time.Time // a later LastUsed, not yet on disk
	writers    int
	durable    int // those of the writers that mean to keep it for good
	damaged    int // its blocks that are lost as damaged
	unreadable int // and as unreadable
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

// index files an entry by its present record. It needs mu.
func (s *Store) index(e *entry) {
	s.kept.check(e)
	if (e.State == whole || e.State == partial) && e.kind() == Cache {
		s.cache[e] = true
	} else {
		delete(s.cache, e)
	}
	switch {
	case e.State == whole, e.State == partial:
		s.byRoot[e.Root] = e
	case s.byRoot[e.Root] == e:
		delete(s.byRoot, e.Root)
	}
}

// tally adds a record to the totals, or with sign -1 takes it off. It needs mu.
func (s *Store) tally(r record, sign int) {
	s.kept.tally(r, int64(sign))
	switch r.State {
	case whole:
		if r.Incomplete && sign > 0 {
			s.incomplete[r.Root] = true
		} else if r.Incomplete {
			delete(s.incomplete, r.Root)
		}
		if !part.Is(r.Root) {
			s.counts[r.kind()] += sign
		}
	case unclaimed:
		s.unclaimed += int64(sign) * r.Charged
	}
}

// update saves a changed record. It needs Store.write.
func (s *Store) update(e *entry, edit func(*record)) error {
	c := s.begin()
	defer c.close()
	r := e.record
	edit(&r)
	c.save(e, r)
	return c.commit()
}

// saveUseTimes carries the order of use over a restart. A crash loses only
// that order. It needs Store.write.
func (s *Store) saveUseTimes() error {
	c := s.begin()
	defer c.close()
	for _, e := range s.byRoot {
		if r := e.record; r.State == whole && e.touched.After(r.LastUsed) {
			r.LastUsed = e.touched
			c.save(e, r)
		}
	}
	return c.commit()
}
