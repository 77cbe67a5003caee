package store

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"peerd/store/internal/kv"
)

// reconcileIfRebuilt runs [Store.reconcile] if a repair has left a note. It needs Store.write.
func (s *Store) reconcileIfRebuilt() error {
	if !s.rebuilt.Swap(false) {
		return nil
	}
	view := s.db.View()
	rebuilt, _ := view.Get(kv.RebuiltKey) // the error sticks
	salvaged, err := view.Get(kv.SalvagedKey)
	view.Close()
	repaired := rebuilt != nil || salvaged != nil
	if err == nil && repaired {
		err = s.reconcile(salvaged != nil)
	}
	if err != nil {
		s.rebuilt.Store(true)
		return fmt.Errorf("reconcile the store's records: %w", err)
	}
	return nil
}

// reconcile makes the rows agree again after some may have been lost or misread.
// The members say what is wanted, and the blocks and pointers what is there; the
// counts, the totals and the lists of packs follow from those. It deletes no block.
//
// It takes about 150 bytes of memory for each block. It needs Store.write.
func (s *Store) reconcile(salvaged bool) error {
	r := &reconciliation{change: s.begin(), blocks: map[string]*blockRows{}, charged: map[uint64]int64{}, countedOf: map[uint64]int64{}}
	defer r.close()
	steps := []func() error{r.readBlocks, r.readMembers, r.listPacks}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	r.fixBlocks()
	r.fixEntries(salvaged)
	r.delete(kv.RebuiltKey)
	r.delete(kv.SalvagedKey)
	if err := r.commit(); err != nil {
		return err
	}
	s.noteWritten(s.looseBytes(), 0)
	return s.loadLost()
}

type reconciliation struct {
	*change
	blocks  map[string]*blockRows
	charged map[uint64]int64 // by the ID of an entry
	// countedOf is the part of that whose members are counted as kept.
	countedOf map[uint64]int64
}

// blockRows is what the rows say of one block.
type blockRows struct {
	recorded refs
	actual   refs
	stored   bool // it has bytes or a pointer
	// The pack that it lies in, and whether that lists it.
	packed, listed bool
	serial         uint64
	end            uint32
}

func (r *reconciliation) block(hash []byte) *blockRows {
	b := r.blocks[string(hash)]
	if b == nil {
		b = new(blockRows)
		r.blocks[string(hash)] = b
	}
	return b
}

func (r *reconciliation) readBlocks() error {
	for _, prefix := range []byte{refsPrefix, blockPrefix, pointerPrefix} {
		err := r.txn.Scan([]byte{prefix}, nil, func(key, value []byte) bool {
			b := r.block(key[1:])
			switch p, isPointer := decodePointer(value); {
			case prefix == refsPrefix:
				b.recorded, _ = decodeRefs(value) // one that is not valid says nothing
				b.actual.size = b.recorded.size
			case prefix == blockPrefix:
				b.stored, b.actual.size = true, uint32(len(value))
			case prefix == pointerPrefix && isPointer:
				b.stored, b.actual.size = true, p.size
				b.packed, b.serial, b.end = p.packed, p.serial, p.offset+p.size
			}
			return true
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *reconciliation) readMembers() error {
	return r.txn.Scan([]byte{memberPrefix}, nil, func(key, value []byte) bool {
		id, hash := splitMemberKey(key)
		b := r.blocks[string(hash)]
		if b == nil { // not even its size is known, so the entry comes out incomplete
			r.delete(bytes.Clone(key))
			return true
		}
		b.actual.count++
		r.charged[id] += b.actual.charge()
		if isCounted := len(value) > 0; isCounted {
			b.actual.kept++
			r.countedOf[id] += b.actual.charge()
		}
		return true
	})
}

// listPacks lists every packed block in a run of its pack, or a rewrite of the pack would drop it.
func (r *reconciliation) listPacks() error {
	err := r.txn.Scan([]byte{packPrefix}, nil, func(key, value []byte) bool {
		serial, _ := splitRunKey(key)
		for _, hash := range splitHashes(value) {
			if b := r.blocks[string(hash)]; b != nil && b.serial == serial {
				b.listed = true
			}
		}
		return true
	})
	for hash, b := range r.blocks {
		if b.packed && !b.listed {
			key := runKey(b.serial, b.end)
			others, _ := r.txn.Get(key) // the error sticks
			r.set(key, slices.Concat([]byte(hash), others))
		}
	}
	return err
}

// fixBlocks corrects the counts and the totals. Blocks that no entry has get one of their own.
func (r *reconciliation) fixBlocks() {
	s := r.store
	var strays uint64 // the ID of that entry
	r.used, r.usedLarge, r.kept = -s.used, -s.usedLarge, -s.kept.counted
	for key, b := range r.blocks {
		hash := []byte(key)
		if b.actual.count == 0 && !b.stored {
			r.delete(refsKey(hash))
			r.delete(lostKey(hash))
			continue
		}
		if b.actual.count == 0 {
			if strays == 0 {
				strays = r.unusedID()
			}
			b.actual.count = 1
			r.set(memberKey(strays, hash), nil)
			r.charged[strays] += b.actual.charge()
		}
		if b.actual != b.recorded {
			r.set(refsKey(hash), b.actual.encode())
		}
		if !b.stored {
			r.set(lostKey(hash), nil)
		}
		r.charge(b.actual, +1)
		if b.actual.kept > 0 {
			r.kept += b.actual.charge()
		}
	}
}

func (r *reconciliation) unusedID() uint64 {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range r.charged {
		s.lastID = max(s.lastID, id)
	}
	s.lastID++
	return s.lastID
}

// fixEntries brings the records into line with their members. After a salvage,
// the change that finished or pinned a file may be the one that is lost, so
// nothing is left that could be deleted or evicted.
func (r *reconciliation) fixEntries(salvaged bool) {
	s := r.store
	r.adoptMembers()
	var incomplete, pinned int
	for _, e := range s.entries() {
		next := e.record
		next.Charged, next.Counted = r.charged[e.id], r.countedOf[e.id]
		r.counted[e] = next.Counted - e.Counted
		if e.State == whole && next.Charged < e.Charged {
			next.Incomplete = true
			incomplete++
		}
		switch {
		case !salvaged:
		case e.State == staging, e.State == partial:
			next.State = unclaimed
		case e.State == whole && e.kind() == Cache:
			next.Pinned = true
			pinned++
		}
		if next != e.record || e.State == unclaimed {
			r.save(e, next)
		}
	}
	if incomplete > 0 {
		s.log.Warn("some files have lost the records of their blocks, and need repair", "files", incomplete)
	}
	if salvaged {
		s.log.Warn("salvaged the store's records; the cached files may have been pins, so they are pinned now", "files", pinned)
	}
}

// adoptMembers gives an entry to the members that have none.
func (r *reconciliation) adoptMembers() {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range r.charged {
		if s.byID[id] == nil {
			s.byID[id] = &entry{id: id, record: record{State: unclaimed, Added: time.Now()}}
			s.lastID = max(s.lastID, id)
		}
	}
}
