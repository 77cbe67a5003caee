package kv

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"peerd/internal/disk"
)

const (
	// Values stay in badger's tree up to inlineLimit. Larger ones are rare enough
	// that its value log needs no collecting: a rebuild empties it.
	inlineLimit   = 256 << 10
	valueLogBytes = 64 << 20
)

// flushKey exists only for a moment, in [index.flush].
var flushKey = []byte{0, 'f'}

// index is the badger database beside the journal.
type index struct {
	*badger.DB
	// broken is set once a read, a write or a compaction has failed. Badger does not undo
	// those cleanly, so even closing it might then hang or kill the process.
	broken atomic.Bool
}

// openBadger opens the index. Its files must have passed [inspectIndex].
func (db *DB) openBadger(readOnly bool) error {
	opts := badger.DefaultOptions(db.dir).
		WithReadOnly(readOnly).
		WithLogger(badgerLog{db}).
		WithMetricsEnabled(false).
		WithBypassLockGuard(true). // DB.lock does that, and is held while the files are inspected too
		WithSyncWrites(false).     // the journal is synced
		WithVerifyValueChecksum(true).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithDetectConflicts(false). // there is one transaction at a time
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithMemTableSize(4 << 20).
		WithNumMemtables(2).
		WithValueThreshold(inlineLimit).
		WithValueLogFileSize(valueLogBytes).
		// Idle compactors wake every 50 ms, which adds up in a testbed, and they
		// would run unguarded. The store asks for a compaction when it has written enough.
		WithNumCompactors(0).
		WithNumLevelZeroTablesStall(1 << 16)
	opts.TableSizeMultiplier = 1 // a compaction has a dozen tables in memory, each at twice its size
	if !readOnly {
		// Its statistics serve the collector that never runs, and damage to them ends the process.
		if err := disk.RemoveAll(filepath.Join(db.dir, discardName)); err != nil {
			return err
		}
	}
	return guard(func() error {
		opened, err := badger.Open(opts)
		if err == nil {
			db.index = &index{DB: opened}
		}
		return err
	})
}

// closeIndex also drops the overlay. Nobody may be inside the gate.
func (db *DB) closeIndex() error {
	ix := db.index
	db.index = nil
	db.overlay.Store(nil)
	if ix == nil || ix.broken.Load() {
		return nil
	}
	// Closing writes a table. Without room for it, badger kills the process or retries for ever.
	// Left open, it looks like a crash to the next start.
	canClose := ix.Opts().ReadOnly || db.prepareTables(LeastFree) == nil
	if !canClose {
		return nil
	}
	return guard(ix.Close)
}

// syncIndex is for when the journal is new, or the index. After a power cut, an
// index that is behind the journal's snapshot cannot catch up, and is rebuilt.
func (db *DB) syncIndex() {
	if db.index != nil && db.overlay.Load() == nil {
		_ = guard(db.index.Sync) // a rebuild is slow, but loses nothing
	}
}

// write stores rows, and then the state unless that is nil. Too many rows for one
// of badger's transactions take several; the digest shows a crash between them.
func (ix *index) write(rows []row, s *state) error {
	if s != nil {
		rows = append(rows[:len(rows):len(rows)], row{stateKey, s.appendTo(nil)})
	}
	return ix.change(func() error {
		for len(rows) > 0 {
			written, err := ix.writeSome(rows)
			if err != nil {
				return err
			}
			rows = rows[written:]
		}
		return nil
	})
}

func (ix *index) writeSome(rows []row) (written int, err error) {
	txn := ix.NewTransaction(true)
	defer txn.Discard()
	for _, r := range rows {
		if r.value == nil {
			err = txn.Delete(r.key)
		} else {
			err = txn.Set(r.key, r.value)
		}
		if errors.Is(err, badger.ErrTxnTooBig) && written > 0 {
			break
		}
		if err != nil {
			return 0, err
		}
		written++
	}
	return written, txn.Commit()
}

// flush moves the memtables and level 0 into the tree. Dropping a prefix that
// exists is the only way to ask badger for that, and other writes fail meanwhile.
func (ix *index) flush() error {
	if err := ix.write([]row{{flushKey, []byte{}}}, nil); err != nil {
		return err
	}
	return ix.change(func() error { return ix.DropPrefix(flushKey) })
}

// sizes returns the bytes of all tables, and of those above the last level.
func (ix *index) sizes() (total, upper int64) {
	for _, level := range ix.Levels() {
		upper = total
		total += level.Size
	}
	return total, upper
}

// change runs something that writes.
func (ix *index) change(write func() error) error {
	if ix.broken.Load() {
		return errors.New("the index has failed before")
	}
	err := guard(write)
	if err != nil {
		ix.broken.Store(true)
	}
	return err
}

// badgerLog passes badger's messages on. What it calls information is detail to us.
type badgerLog struct{ db *DB }

func (l badgerLog) Errorf(format string, args ...any) {
	l.print(slog.LevelWarn, format, args)
	l.db.requestCheck() // it logs some failures and carries on, such as a table that it cannot make
}

func (l badgerLog) Warningf(format string, args ...any) { l.print(slog.LevelDebug, format, args) }
func (badgerLog) Infof(string, ...any)                  {}
func (badgerLog) Debugf(string, ...any)                 {}

func (l badgerLog) print(level slog.Level, format string, args []any) {
	l.db.log.Log(context.Background(), level, "badger", "says", strings.TrimSpace(fmt.Sprintf(format, args...)))
}
