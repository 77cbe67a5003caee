package store

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"

	"peerd/internal/disk"
	"peerd/internal/text"
)

const (
	// upkeepDelay gathers deletions before their space is reclaimed.
	upkeepDelay = 5 * time.Second
	// upkeepPatience is how long it then waits for puts and downloads to end, since it holds them up.
	upkeepPatience = 30 * time.Second
	// A compaction is due after compactAfter bytes were written to the tree.
	// Writers wait for it only at overdueAfter.
	compactAfter = 32 << 20
	overdueAfter = 3 * compactAfter
	// Reclaiming rewrites the whole tree, so it waits for reclaimAfter bytes of dead
	// data, and in a large store for one part in reclaimParts of its small blocks.
	reclaimAfter = 1 << 20
	reclaimParts = 64
	// Short of that, the tree's levels are merged once the upper ones hold one part in mergeParts.
	mergeParts = 5
	// deadShare is the share of a log file that may be dead and stay.
	deadShare = 0.05
	// trashBacklog is how many files of large blocks may wait to be deleted.
	trashBacklog = 16
	// leastFree is what badger may need for any write at all: room to flush its memtables.
	leastFree = 12 << 20
)

// upkeep does what badger leaves undone: it compacts the tree, and gives the
// space of deleted blocks back to the file system.
type upkeep struct {
	run       sync.Mutex // held during a round; taken before Store.write
	wake      chan struct{}
	logBytes  int64
	treeBytes atomic.Int64 // written since the last round
	deadBytes atomic.Int64 // deleted since the last round
}

func (s *Store) noteWritten(treeBytes, deadBytes int64) {
	u := &s.upkeep
	u.treeBytes.Add(treeBytes)
	u.deadBytes.Add(deadBytes)
	if u.reached(s.due()) {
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
	s.noteWritten(int64(s.db.Levels()[0].NumTables)*compactAfter/8, max(s.waste()-s.tolerableWaste(), 0))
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
		if err := s.tidy(ctx, s.due()); errors.Is(err, ErrNoSpace) {
			nudge(s.upkeep.wake) // until there is room to work in
		} else if err != nil {
			s.log.Error("could not reclaim disk space", "error", err)
		}
	}
}

func (s *Store) busy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writers > 0
}

// awaitDisk holds a writer back while upkeep is far behind, and refuses it
// when the disk is nearly full: badger writes through sparse memory maps, so a
// full disk would kill the process.
func (s *Store) awaitDisk() error {
	ctx := context.Background()
	s.large.emptyTrash(trashBacklog)
	if overdue := (backlog{overdueAfter, 32<<20 + s.Usage().Capacity/50}); s.upkeep.reached(overdue) {
		if err := s.tidy(ctx, overdue); err != nil {
			return err
		}
	}
	if s.CheckDisk(0) == nil {
		return nil
	}
	s.large.emptyTrash(0)
	if err := s.tidy(ctx, backlog{compactAfter, reclaimAfter}); err != nil {
		return err
	}
	return s.CheckDisk(0)
}

// CheckDisk fails with [ErrNoSpace] unless the disk can take size more bytes,
// as far as the quota lets the store grow, and still has a reserve: for the
// batches under way, and for upkeep to rewrite a log file and some tables.
func (s *Store) CheckDisk(size int64) error {
	u := s.Usage()
	return checkFree(s.dir, min(size, max(u.Capacity-u.Used, 0))+s.upkeep.logBytes+48<<20)
}

func checkFree(dir string, need int64) error {
	free, err := disk.Free(dir)
	if err == nil && free < need {
		err = fmt.Errorf("%w: the disk has %s free, and the store needs %s for this; make room on it", ErrNoSpace, text.Size(free), text.Size(need))
	}
	return err
}

// tidy runs a round of upkeep if there is still that much to do.
func (s *Store) tidy(ctx context.Context, least backlog) error {
	u := &s.upkeep
	u.run.Lock()
	defer u.run.Unlock()
	if !u.reached(least) {
		return nil
	}
	if err := checkFree(s.dir, 2*leastFree+u.logBytes); err != nil {
		return err
	}
	// The counts fall only afterwards, so that writers keep waiting meanwhile.
	tree, dead := u.treeBytes.Load(), u.deadBytes.Load()
	defer u.treeBytes.Add(-tree)
	if dead < min(least.deadBytes, s.due().deadBytes) && !s.topHeavy() {
		return s.flushTree()
	}
	defer u.deadBytes.Add(-dead)
	if err := s.reclaim(ctx); err != nil || dead == 0 || s.waste() <= s.tolerableWaste()+u.deadBytes.Load()-dead {
		return err
	}
	if err := s.sealLog(); err != nil {
		return err
	}
	return s.reclaim(ctx)
}

func (s *Store) topHeavy() bool {
	var total, last int64
	for _, level := range s.db.Levels() {
		total, last = total+level.Size, level.Size
	}
	return total-last >= total/mergeParts
}

// reclaim rewrites packs. It then compacts, since only that tells badger which
// values are dead, and rewrites the log files that hold them.
func (s *Store) reclaim(ctx context.Context) error {
	if err := s.tendPacks(ctx); err != nil {
		return err
	}
	if err := s.flushTree(); err != nil {
		return err
	}
	if err := s.db.Flatten(1); err != nil {
		return fmt.Errorf("compact the store: %w", err)
	}
	for ctx.Err() == nil {
		if err := s.db.RunValueLogGC(deadShare); errors.Is(err, badger.ErrNoRewrite) {
			break
		} else if err != nil {
			return fmt.Errorf("rewrite the store's log: %w", err)
		}
	}
	return nil
}

// flushTree moves the memtables and level 0 into the tree. Dropping a prefix that exists
// is the only way to ask badger for that, and other writes fail meanwhile.
func (s *Store) flushTree() error {
	s.write.Lock()
	defer s.write.Unlock()
	marker := []byte{scratchPrefix, 0}
	err := s.db.Update(func(txn *badger.Txn) error { return txn.Set(marker, nil) })
	if err == nil {
		err = s.db.DropPrefix(marker)
	}
	if err != nil {
		return fmt.Errorf("flush the store: %w", err)
	}
	return nil
}

// sealLog makes badger start a new log file. It never rewrites the current
// one, nor any other while that one has the most dead data. A file ends after
// a number of values, so small ones, deleted at once, fill it cheaply.
func (s *Store) sealLog() error {
	const perRound = 128
	s.write.Lock()
	defer s.write.Unlock()
	padding := make([]byte, inlineBytes+1)
	edit := func(do func(txn *badger.Txn, key []byte) error) error {
		return s.db.Update(func(txn *badger.Txn) (err error) {
			for i := 0; i < perRound && err == nil; i++ {
				err = do(txn, []byte{scratchPrefix, 1, byte(i)})
			}
			return err
		})
	}
	current := s.currentLog()
	for n := 0; s.currentLog() == current && n <= int(s.db.Opts().ValueLogMaxEntries); n += perRound {
		if err := edit(func(txn *badger.Txn, key []byte) error { return txn.Set(key, padding) }); err != nil {
			return err
		}
	}
	return edit((*badger.Txn).Delete)
}

func (s *Store) currentLog() string {
	return slices.Max(append(disk.Named(s.dir, ".vlog"), ""))
}

// waste is what the value log and the packs take on disk beyond the blocks.
func (s *Store) waste() int64 {
	allocated := s.packedBytes()
	for _, name := range disk.Named(s.dir, ".vlog") {
		allocated += disk.Allocated(filepath.Join(s.dir, name))
	}
	return allocated - s.usedSmall()
}

func (s *Store) tolerableWaste() int64 {
	return 2<<20 + int64(float64(s.usedSmall())*deadShare)
}

// usedSmall is the part of the used bytes that is in badger or in packs.
func (s *Store) usedSmall() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used - s.usedLarge
}
