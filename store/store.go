// Package store keeps a peer's blocks and files on disk, under a quota.
//
// Records and blocks under a KiB are rows of a map that has each both in a
// journal and in a badger index, and repairs either from the other. Larger
// blocks lie beside it, in files that rows point to.
//
// A block is stored once and counts the files that refer to it. Every change
// is one durable transaction that leaves those counts and the used bytes in
// agreement, so a crash at any moment needs no repair beyond finishing the
// removals that [Open] finds.
//
// A file is deleted only where a record, or its own name, shows that this was
// meant. One that nothing accounts for is set aside. docs/internals/store.md has the format.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"peerd/store/internal/kv"
)

var (
	// ErrNotFound means that the store has no such block or file.
	ErrNotFound = errors.New("not in the store")
	// ErrDamaged means that a stored block no longer matches its checksum.
	ErrDamaged = errors.New("damaged on disk")
	// ErrNoSpace means that the quota or the disk has no room for a write.
	ErrNoSpace = kv.ErrNoSpace
	// ErrNeedsRecovery means that the store opens only with [Options.Recover].
	ErrNeedsRecovery = kv.ErrNeedsRecovery
)

// Options configure a [Store].
type Options struct {
	// Capacity is the quota in bytes.
	Capacity int64
	Eviction Eviction
	// Changed is called after a file became whole here, or stopped being so. It
	// may read the store but not write to it. It may be nil.
	Changed func(root cid.Cid, held bool)
	// Recover has Open go on from whatever can still be read, where it would fail
	// with [ErrNeedsRecovery]. It also takes an empty folder of blocks for a loss,
	// and not for a disk that is yet to be mounted.
	Recover bool
	// BeforeUpgrade is called just before a store in an earlier format becomes
	// unreadable to the release that wrote it. It may be nil.
	BeforeUpgrade func() error
	Log           *slog.Logger
}

// Store is safe for concurrent use. Reads never wait for writes.
type Store struct {
	dir     string
	db      *kv.DB
	large   *largeBlocks
	changed func(cid.Cid, bool)
	log     *slog.Logger

	// write serialises transactions. It is taken after maintenance.run and before mu.
	write sync.Mutex

	// batches has a place for each batch being written. It is taken before maintenance.run.
	batches     chan struct{}
	failedReads chan []byte // hashes of blocks that failed a read
	damage      chan struct{}

	// mu guards what follows, and is never held during I/O.
	mu         sync.Mutex
	byID       map[uint64]*entry
	byRoot     map[cid.Cid]*entry // whole and partial entries
	cache      map[*entry]bool    // those that are neither pins nor copies, so that eviction need not look at all
	counts     map[Kind]int       // of the whole ones
	incomplete map[cid.Cid]bool   // the whole ones that have lost the records of blocks
	lastID     uint64
	lost       map[string]*lostBlock // by hash
	used       int64
	usedLarge  int64
	kept       keptBytes
	unclaimed  int64 // the charges of the entries in that state
	setAside   int64 // the bytes of the files that were set aside
	writers    int
	buffering  int   // the open writers that share batchBytes
	dropped    int64 // damaged blocks, since Open
	capacity   int64
	eviction   Eviction
	victims    []queuedVictim // the next victims; dropped when another may belong in front
	evicted    int64          // whole files, since Open
	promised   int64          // what open writers still expect to store

	// rebuilt is set when the index may have been rebuilt, until [Store.reconcile] has looked.
	rebuilt atomic.Bool
	// sweeping is held while files are set aside, or those are counted or deleted. It is taken before write.
	sweeping sync.Mutex

	maintenance maintenance
	closed      atomic.Bool
	stop        context.CancelFunc
	done        sync.WaitGroup
}

// Open opens the store in dir, creating it if need be. It repairs what it
// safely can, clears away what a crash interrupted, and evicts cache that a
// lowered capacity has no room for.
func Open(dir string, opts Options) (*Store, error) {
	s := &Store{
		dir: dir, changed: func(cid.Cid, bool) {}, log: opts.Log, large: newLargeBlocks(filepath.Join(dir, "large")),
		counts: map[Kind]int{}, incomplete: map[cid.Cid]bool{}, lost: map[string]*lostBlock{}, batches: make(chan struct{}, maxBatches),
		failedReads: make(chan []byte, maxFailedReads), damage: make(chan struct{}, 1),
		cache: map[*entry]bool{}, kept: keptBytes{miscounted: map[*entry]bool{}, wake: make(chan struct{}, 1)},
		capacity: opts.Capacity, eviction: opts.Eviction,
		maintenance: maintenance{wake: make(chan struct{}, 1)},
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	var err error
	s.db, err = kv.Open(dir, kv.Options{
		Salvage:      opts.Recover,
		BeforeCreate: func() error { return s.checkNoBlocks(opts.Recover) },
		NewImporter:  func() kv.Importer { return s.newUpgrade(opts) },
		Rebuilt: func() {
			s.rebuilt.Store(true)
			notify(s.maintenance.wake)
		},
		Log: s.log,
	})
	if err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", dir, err)
	}
	if err := s.start(opts.Recover); err != nil {
		return nil, errors.Join(fmt.Errorf("load the store in %s: %w", dir, err), s.db.Close())
	}
	if opts.Changed != nil {
		s.changed = opts.Changed
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.done.Go(func() { s.runMaintenance(ctx) })
	s.done.Go(func() { s.runTrash(ctx) })
	s.done.Go(func() { s.runRecount(ctx) })
	s.done.Go(func() { s.checkFailedReads(ctx) })
	return s, nil
}

// checkNoBlocks keeps a store that has lost all its records from passing for a new one.
func (s *Store) checkNoBlocks(recovering bool) error {
	if recovering || !s.large.hasFiles() {
		return nil
	}
	return fmt.Errorf("%w: %s has blocks, but the journal and the index are both missing", ErrNeedsRecovery, s.large.dir)
}

// Close closes the store. Every [Writer] must have ended.
func (s *Store) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	s.stop()
	s.done.Wait()
	s.write.Lock()
	defer s.write.Unlock()
	s.large.emptyTrash(0)
	s.large.last.keep(0, nil)
	var err error
	if s.db.Fault() == nil { // or the journal's reserve would go on what can be done without
		err = s.saveUseTimes()
	}
	return errors.Join(err, s.db.Close())
}

// Usage is how full a store is.
type Usage struct {
	// Used counts each block once, plus a little for its keys, and all that is set aside.
	Used, Capacity int64
	// Kept is the part of Used that cannot be evicted, and counts each block once too. Where files
	// share blocks it may be too large for a time: while a put or a copy is under way, after a
	// large file is kept or released, and after the first start on a store of release 1.
	Kept int64
	// Files counts those that are held whole.
	Files int
	// Evicted files and Dropped damaged blocks are counted since the store was opened.
	Evicted, Dropped int64
	// SetAside is the part of Used and of Kept that belongs to no known file.
	SetAside int64
	// Repairs counts how often the index or the journal was damaged and made anew, since the store began to open.
	Repairs int64
}

// Usage returns how full the store is.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := s.taken()
	return Usage{
		Used: taken, Capacity: s.capacity, Kept: min(s.kept.total(), s.used) + taken - s.used, SetAside: s.setAside + s.unclaimed, Repairs: s.db.Repairs(),
		Files: s.counts[Pinned] + s.counts[Copy] + s.counts[Cache], Evicted: s.evicted, Dropped: s.dropped,
	}
}

// Load returns the share of capacity that is used or promised to downloads
// under way, from 0 to 1.
func (s *Store) Load() float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := s.taken() + s.promised
	if taken >= s.capacity {
		return 1
	}
	return float64(taken) / float64(s.capacity)
}

// taken is what counts against the quota. It needs mu.
//
// The journal has every row a second time, and may be half as long again. That
// is free up to a point; beyond it, a store of tiny files would outgrow its disk.
func (s *Store) taken() int64 {
	free := 32<<20 + s.capacity/50
	return s.used + s.setAside + max(s.db.RowBytes()*3/2-free, 0)
}

// notify signals on a channel with room for one, and never blocks.
func notify(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
