package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// upkeepDelay gathers deletions before their space is reclaimed.
	upkeepDelay = 5 * time.Second
	// upkeepPatience is how long it then waits for puts and downloads to end, since it holds them up.
	upkeepPatience = 30 * time.Second
	// A compaction is due after compactAfter bytes were written to the index.
	// Writers wait for it only at overdueAfter.
	compactAfter = 32 << 20
	overdueAfter = 3 * compactAfter
	// Reclaiming rewrites the whole index, so it waits for reclaimAfter bytes of dead
	// data, and in a large store for one part in reclaimParts of its small blocks.
	reclaimAfter = 1 << 20
	reclaimParts = 64
	// trashBacklog is how many files of large blocks may wait to be deleted.
	trashBacklog = 16
)

// upkeep compacts the index and the journal, and gives the space of deleted
// blocks back to the file system.
type upkeep struct {
	run       sync.Mutex // held during a round; taken before Store.write
	wake      chan struct{}
	treeBytes atomic.Int64 // written since the last round
	deadBytes atomic.Int64 // deleted since the last round
}

func (s *Store) noteWritten(treeBytes, deadBytes int64) {
	u := &s.upkeep
	u.treeBytes.Add(treeBytes)
	u.deadBytes.Add(deadBytes)
	if u.reached(s.due()) || s.db.JournalIsLong() {
		nudge(u.wake)
	}
}

// backlog is an amount of work for upkeep.
type backlog struct{ treeBytes, deadBytes int64 }

func (u *upkeep) reached(b backlog) bool {
	return u.treeBytes.Load() >= b.treeBytes || u.deadBytes.Load() >= b.deadBytes
}

func (s *Store) due() backlog {
	return backlog{compactAfter, max(reclaimAfter, s.usedSmall()/reclaimParts)}
}

func (s *Store) runUpkeep(ctx context.Context) {
	// What the last run left undone is known only from the files.
	usedSmall := s.usedSmall()
	s.noteWritten(s.looseBytes(), max(s.packedBytes()-usedSmall-int64(deadShare*float64(usedSmall)), 0))
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.upkeep.wake:
		}
		for waited := time.Duration(0); waited == 0 || waited < upkeepPatience && s.busy(); waited += upkeepDelay {
			select {
			case <-ctx.Done():
				return
			case <-time.After(upkeepDelay):
			}
		}
		s.write.Lock()
		err := s.reconcileIfRebuilt()
		s.write.Unlock()
		err = errors.Join(err, s.tidy(ctx, s.due()))
		if errors.Is(err, ErrNoSpace) || err != nil && s.Fault() != nil {
			nudge(s.upkeep.wake) // until there is room to work in
		} else if err != nil {
			s.log.Error("could not reclaim disk space", "error", err)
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

// awaitDisk holds a writer back while upkeep is far behind, and refuses it
// when the disk is nearly full.
func (s *Store) awaitDisk() error {
	ctx := context.Background()
	s.large.emptyTrash(trashBacklog)
	if overdue := (backlog{overdueAfter, 32<<20 + s.Usage().Capacity/50}); s.upkeep.reached(overdue) {
		if err := s.tidy(ctx, overdue); err != nil {
			return err
		}
	}
	if err := s.CheckDisk(0); !errors.Is(err, ErrNoSpace) {
		return err
	}
	s.large.emptyTrash(0)
	if err := s.tidy(ctx, backlog{compactAfter, reclaimAfter}); err != nil && !errors.Is(err, ErrNoSpace) {
		return err
	}
	return s.CheckDisk(0)
}

// tidy runs a round of upkeep, as far as there is still that much to do.
func (s *Store) tidy(ctx context.Context, least backlog) error {
	u := &s.upkeep
	u.run.Lock()
	defer u.run.Unlock()
	if !u.reached(least) {
		return s.db.TrimJournal()
	}
	// The counts fall only afterwards, so that writers keep waiting meanwhile.
	tree, dead := u.treeBytes.Load(), u.deadBytes.Load()
	reclaim := dead >= min(least.deadBytes, s.due().deadBytes)
	// The packs may be on a disk of their own. While that is full or away, the index and the journal must still shrink.
	var packsErr error
	if reclaim {
		packsErr = s.tendPacks(ctx)
	}
	if err := s.db.Compact(reclaim && packsErr == nil); err != nil {
		return errors.Join(packsErr, err)
	}
	u.treeBytes.Add(-tree)
	if reclaim && packsErr == nil {
		u.deadBytes.Add(-dead)
	}
	return errors.Join(packsErr, s.db.TrimJournal())
}

// usedSmall is the part of the used bytes that is in rows or in packs.
func (s *Store) usedSmall() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used - s.usedLarge
}
