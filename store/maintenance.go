package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maintenanceDelay gathers deletions before their space is reclaimed.
	maintenanceDelay = 5 * time.Second
	// maintenanceMaxWait is how long it then waits for puts and downloads to end, since it holds them up.
	maintenanceMaxWait = 30 * time.Second
	// A compaction is due after compactAfter bytes were written to the index.
	// Writers wait for it only at overdueAfter.
	compactAfter = 32 << 20
	overdueAfter = 3 * compactAfter
	// Reclaiming rewrites the whole index, so it waits for reclaimAfter bytes of dead
	// data, and in a large store for one part in reclaimParts of its small blocks.
	reclaimAfter = 1 << 20
	reclaimParts = 64
	// Deleted rows of tables are reclaimed once their keys come to one part in rowParts of all rows.
	rowParts = 4
	// trashBacklog is how many files of large blocks may wait to be deleted.
	trashBacklog = 16
)

// maintenance compacts the index and the journal, and gives the space of deleted
// blocks back to the file system.
type maintenance struct {
	run       sync.Mutex // held during a round; taken before Store.write
	wake      chan struct{}
	treeBytes atomic.Int64 // written since the last round
	deadBytes atomic.Int64 // deleted since the last round
	deadKeys  atomic.Int64 // the bytes of the keys that tables have deleted since the index was last merged
}

func (s *Store) noteWritten(treeBytes, deadBytes int64) {
	m := &s.maintenance
	m.treeBytes.Add(treeBytes)
	m.deadBytes.Add(deadBytes)
	if m.reached(s.due()) || s.db.JournalIsLong() || s.hasManyDeadRows() {
		notify(m.wake)
	}
}

// hasManyDeadRows reports whether tables have deleted enough for the index to be rewritten.
// They may do so long after the blocks of removed files have been reclaimed.
func (s *Store) hasManyDeadRows() bool {
	return s.maintenance.deadKeys.Load() >= max(reclaimAfter/rowParts, s.db.RowBytes()/rowParts)
}

// backlog is an amount of work for maintenance.
type backlog struct{ treeBytes, deadBytes int64 }

func (m *maintenance) reached(b backlog) bool {
	return m.treeBytes.Load() >= b.treeBytes || m.deadBytes.Load() >= b.deadBytes
}

func (s *Store) due() backlog {
	return backlog{compactAfter, max(reclaimAfter, s.usedSmall()/reclaimParts)}
}

func (s *Store) runMaintenance(ctx context.Context) {
	// What the last run left undone is known only from the files.
	usedSmall := s.usedSmall()
	s.noteWritten(s.looseBytes(), max(s.packedBytes()-usedSmall-int64(deadShare*float64(usedSmall)), 0))
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.maintenance.wake:
		}
		if !s.awaitLull(ctx) {
			return
		}
		s.write.Lock()
		err := s.reconcileIfRebuilt()
		s.write.Unlock()
		err = errors.Join(err, s.maintain(ctx, s.due()))
		outOfRoom := errors.Is(err, ErrNoSpace) || err != nil && s.Fault() != nil
		if outOfRoom {
			notify(s.maintenance.wake) // until there is room to work in
		} else if err != nil {
			s.log.Error("could not reclaim disk space", "error", err)
		}
	}
}

// awaitLull lets deletions gather, and then waits for writers to end, but not for ever. It reports false if ctx ends first.
func (s *Store) awaitLull(ctx context.Context) bool {
	for waited := maintenanceDelay; ; waited += maintenanceDelay {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(maintenanceDelay):
		}
		if waited >= maintenanceMaxWait || !s.busy() {
			return true
		}
	}
}

// looseBytes guesses what was written to the index since its last compaction.
func (s *Store) looseBytes() int64 { return int64(s.db.LooseTables()) * compactAfter / 8 }

func (s *Store) busy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writers > 0
}

// awaitDisk holds a writer back while maintenance is far behind, and refuses it
// when the disk is nearly full.
func (s *Store) awaitDisk() error {
	ctx := context.Background()
	s.large.emptyTrash(trashBacklog)
	if overdue := (backlog{overdueAfter, 32<<20 + s.Usage().Capacity/50}); s.maintenance.reached(overdue) {
		if err := s.maintain(ctx, overdue); err != nil {
			return err
		}
	}
	if err := s.CheckDisk(0); !errors.Is(err, ErrNoSpace) {
		return err
	}
	s.large.emptyTrash(0)
	if err := s.maintain(ctx, backlog{compactAfter, reclaimAfter}); err != nil && !errors.Is(err, ErrNoSpace) {
		return err
	}
	return s.CheckDisk(0)
}

// maintain runs a round of maintenance, as far as there is still that much to do.
func (s *Store) maintain(ctx context.Context, least backlog) error {
	m := &s.maintenance
	m.run.Lock()
	defer m.run.Unlock()
	deadKeys, manyDeadRows := m.deadKeys.Load(), s.hasManyDeadRows()
	if !m.reached(least) && !manyDeadRows {
		return s.db.TrimJournal()
	}
	// The counts fall only afterwards, so that writers keep waiting meanwhile.
	tree, dead := m.treeBytes.Load(), m.deadBytes.Load()
	reclaim := dead >= min(least.deadBytes, s.due().deadBytes)
	// The packs may be on a disk of their own. While that is full or away, the index and the journal must still shrink.
	var packsErr error
	if reclaim {
		packsErr = s.compactPacks(ctx)
	}
	merge := reclaim && packsErr == nil || manyDeadRows
	if err := s.db.Compact(merge); err != nil {
		return errors.Join(packsErr, err)
	}
	if merge {
		m.deadKeys.Add(-deadKeys)
	}
	m.treeBytes.Add(-tree)
	if reclaim && packsErr == nil {
		m.deadBytes.Add(-dead)
	}
	return errors.Join(packsErr, s.db.TrimJournal())
}

// usedSmall is the part of the used bytes that is in rows or in packs.
func (s *Store) usedSmall() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used - s.usedLarge
}
