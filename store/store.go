// Package store keeps a peer's blocks and files in badger, under a quota. Only
// the bytes of large blocks, and packs of small ones, lie beside it, in files that badger points to.
//
// A block is stored once and counts the files that refer to it. Every change
// is one synchronous transaction that leaves those counts and the used bytes
// in agreement, so a crash at any moment needs no repair beyond finishing the
// removals that [Open] finds. docs/design.md describes the keys.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"github.com/ipfs/go-cid"
)

var (
	// ErrNotFound means that the store has no such block or file.
	ErrNotFound = errors.New("not in the store")
	// ErrDamaged means that a stored block no longer matches its checksum.
	ErrDamaged = errors.New("damaged on disk")
	// ErrNoSpace means that the quota or the disk has no room for a write.
	ErrNoSpace = errors.New("no space")
)

// Options configure a [Store].
type Options struct {
	// Capacity is the quota in bytes.
	Capacity int64
	Eviction Eviction
	// Changed is called after a file became whole here, or stopped being so. It
	// may read the store but not write to it. It may be nil.
	Changed func(root cid.Cid, held bool)
	Log     *slog.Logger
}

// Store is safe for concurrent use. Reads never wait for writes.
type Store struct {
	dir     string
	db      *badger.DB
	large   *largeBlocks
	changed func(cid.Cid, bool)
	log     *slog.Logger

	// write serialises transactions. It is taken after upkeep.run and before mu.
	write sync.Mutex

	// batches has a place for each batch being written. It is taken before upkeep.run.
	batches  chan struct{}
	suspects chan []byte // hashes of blocks that failed a read
	damage   chan struct{}

	// mu guards what follows, and is never held during I/O.
	mu        sync.Mutex
	byID      map[uint64]*entry
	byRoot    map[cid.Cid]*entry // whole and partial entries
	counts    map[Kind]int       // of the whole ones
	lastID    uint64
	lost      map[string][]*entry // by the hash of a lost block
	used      int64
	usedLarge int64
	kept      int64 // the charges of what cannot be evicted
	writers   int
	dropped   int64 // damaged blocks, since Open
	capacity  int64
	eviction  Eviction
	doomed    []doomed // the next victims; dropped when another may belong in front
	evicted   int64    // whole files, since Open
	promised  int64    // what open writers still expect to store

	upkeep upkeep
	stop   context.CancelFunc
	done   sync.WaitGroup
}

// Open opens the store in dir, creating it if need be. It clears away what a
// crash interrupted, and evicts cache that a lowered capacity has no room for.
func Open(dir string, opts Options) (*Store, error) {
	s := &Store{
		dir: dir, changed: func(cid.Cid, bool) {}, log: opts.Log,
		counts: map[Kind]int{}, lost: map[string][]*entry{}, batches: make(chan struct{}, maxBatches),
		suspects: make(chan []byte, maxSuspects), damage: make(chan struct{}, 1),
		capacity: opts.Capacity, eviction: opts.Eviction,
		upkeep: upkeep{wake: make(chan struct{}, 1), logBytes: logBytes(opts.Capacity)},
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	if err := s.openFiles(); err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", dir, err)
	}
	if err := s.recover(); err != nil {
		return nil, errors.Join(fmt.Errorf("load the store in %s: %w", dir, err), s.db.Close())
	}
	if opts.Changed != nil {
		s.changed = opts.Changed
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.done.Go(func() { s.runUpkeep(ctx) })
	s.done.Go(func() { s.runTrash(ctx) })
	s.done.Go(func() { s.runSuspects(ctx) })
	return s, nil
}

func (s *Store) openFiles() (err error) {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	if err := checkFree(s.dir, leastFree); err != nil {
		return err
	}
	if s.large, err = openLargeBlocks(filepath.Join(s.dir, "large")); err == nil {
		s.db, err = openBadger(s.dir, s.upkeep.logBytes, s.log)
	}
	return err
}

// Close closes the store. Every [Writer] must have ended.
func (s *Store) Close() error {
	s.stop()
	s.done.Wait()
	s.write.Lock()
	defer s.write.Unlock()
	s.large.emptyTrash(0)
	s.large.last.keep(0, nil)
	if errors.Is(checkFree(s.dir, leastFree), ErrNoSpace) {
		// Closing badger writes tables, which would kill the process. Its log has everything.
		s.log.Warn("the disk is full, so the store stays locked until this process ends; nothing is lost")
		return nil
	}
	return errors.Join(s.saveUseTimes(), s.db.Close())
}

// Usage is how full a store is.
type Usage struct {
	// Used counts each block once, plus a little for its keys.
	Used, Capacity int64
	// Kept is the part of Used that cannot be evicted. Blocks that files share make it too large.
	Kept int64
	// Files counts those that are held whole.
	Files int
	// Evicted files and Dropped damaged blocks are counted since the store was opened.
	Evicted, Dropped int64
}

// Usage returns how full the store is.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Usage{
		Used: s.used, Capacity: s.capacity, Kept: min(s.kept, s.used),
		Files: s.counts[Pinned] + s.counts[Copy] + s.counts[Cache], Evicted: s.evicted, Dropped: s.dropped,
	}
}

// Load returns the share of capacity that is used or promised to downloads
// under way, from 0 to 1.
func (s *Store) Load() float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used+s.promised >= s.capacity {
		return 1
	}
	return float64(s.used+s.promised) / float64(s.capacity)
}

// nudge signals on a channel with room for one, and never blocks.
func nudge(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
