// Package kv is an ordered map on disk that survives damage to any one of its files.
//
// Every row is kept twice. The journal is a file of checksummed frames: a
// snapshot of all rows, and then each commit. A commit is durable when its frame
// is. The index is a badger database that answers reads. Badger takes several
// kinds of damage for a clean, shorter database, so the index has to prove
// itself: it must have reached the journal's last commit, its tables must pass
// their checksums, and after a crash or a compaction its rows must add up to a
// digest that every commit keeps current.
//
//	journal   index     what Open does
//	whole     sound     applies the commits that the index lacks, if any
//	whole     damaged   rebuilds the index from the journal
//	damaged   sound     rewrites the journal from the index
//	damaged   damaged   fails with ErrNeedsRecovery, or salvages if told to
//
// The same checks and repairs run while the map is open.
//
// Badger writes through memory maps, so a full disk would kill the process. While
// the disk has no room the index is therefore frozen: commits go to space that
// the journal has reserved, and to an overlay in memory that reads look at first.
//
// Keys that begin with a zero byte belong to this package.
package kv

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
)

var (
	// ErrNoSpace means that the disk has no room for a write.
	ErrNoSpace = errors.New("no space")
	// ErrNeedsRecovery means that neither the journal nor the index can be trusted alone.
	ErrNeedsRecovery = errors.New("the store's records are damaged")
)

// Options configure a [DB].
type Options struct {
	// Salvage lets Open go on from whatever can still be read, where it would
	// otherwise fail with [ErrNeedsRecovery].
	Salvage bool
	// BeforeCreate is asked before an empty map is made. An error refuses that.
	BeforeCreate func() error
	// NewImporter returns what converts the rows of an index that has no journal
	// to vouch for it: one from before there were journals, or one that is salvaged.
	NewImporter func() Importer
	// Rebuilt is called when the index of an open map has been rebuilt. It must not block.
	Rebuilt func()
	Log     *slog.Logger
}

// DB is safe for concurrent use.
type DB struct {
	dir  string
	opts Options
	log  *slog.Logger
	lock *flock.Flock

	// maintaining is held during a check, a compaction or a repair. It is taken before the gate.
	maintaining sync.Mutex
	// checkAfter is when the tables may next be checked in passing. It needs maintaining.
	checkAfter time.Time
	// gate admits views and transactions. The index is replaced only behind a closed gate.
	gate  gate
	index *index // nil if the overlay has every row
	// overlay has the commits that the index lacks. It is nil unless the index is frozen.
	overlay atomic.Pointer[overlay]

	// writing is held by the one open transaction. It is taken after the gate.
	writing sync.Mutex
	journal *journal
	state   state

	rowBytes     atomic.Int64          // state.bytes, for those who hold no lock
	journalBytes atomic.Int64          // journal.end, likewise
	writeFault   atomic.Pointer[error] // why the last commit failed, if it did
	failure      atomic.Pointer[error] // set once a repair has failed; nothing works until one succeeds
	repairs      atomic.Int64

	checkRequests chan struct{} // asks for a check
	stop          context.CancelFunc
	done          sync.WaitGroup
}

// Open opens the map in dir, creating or repairing it if need be.
func Open(dir string, opts Options) (*DB, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	db := &DB{dir: dir, opts: opts, log: opts.Log, checkRequests: make(chan struct{}, 1)}
	db.lock = flock.New(filepath.Join(dir, journalName+".lock"))
	locked, err := db.lock.TryLock()
	if err != nil {
		return nil, err
	}
	if !locked {
		return nil, errors.New("it is open already")
	}
	if err := db.attach(opts.Salvage); err != nil {
		return nil, errors.Join(err, db.detach(), db.lock.Unlock())
	}
	var ctx context.Context
	ctx, db.stop = context.WithCancel(context.Background())
	db.done.Go(func() { db.runMaintenance(ctx) })
	return db, nil
}

// Close closes the map, once every view and transaction has ended.
func (db *DB) Close() error {
	db.stop()
	db.done.Wait()
	db.maintaining.Lock()
	defer db.maintaining.Unlock()
	db.gate.shut()
	defer db.gate.reopen()
	db.failure.Store(new(errors.New("the store is closed")))
	return errors.Join(db.detach(), db.lock.Unlock())
}

// detach closes the index and the journal. Nobody may be inside the gate.
func (db *DB) detach() error {
	err := db.closeIndex()
	if db.journal != nil {
		err = errors.Join(err, db.journal.file.Close())
		db.journal = nil
	}
	return err
}

// Fault returns why the map can take no writes, or only those that its reserve
// has room for. It returns nil if all is well.
func (db *DB) Fault() error {
	if err := db.failed(); err != nil {
		return err
	}
	if err := CheckRoom(db.dir, LeastFree); err != nil {
		return err
	}
	if err := db.writeFault.Load(); err != nil {
		return fmt.Errorf("the last write failed: %w", *err)
	}
	return nil
}

func (db *DB) failed() error {
	if err := db.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// RowBytes returns the size of all keys and values.
func (db *DB) RowBytes() int64 { return db.rowBytes.Load() }

// Repairs counts how often the index or the journal was found damaged and made anew, since Open began.
func (db *DB) Repairs() int64 { return db.repairs.Load() }

// setState needs writing, or a closed gate.
func (db *DB) setState(s state) {
	db.state = s
	db.rowBytes.Store(s.bytes)
}
