package store

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// inlineBytes is the size from which badger keeps a value in its value log,
// and not in its tree.
const inlineBytes = 1 << 10

// logBytes sizes the value log's files. Space comes back a file at a time,
// which speaks for small ones; each holds a descriptor and a mapping.
func logBytes(capacity int64) int64 { return min(max(capacity/640, 16<<20), 256<<20) }

func openBadger(dir string, logBytes int64, log *slog.Logger) (*badger.DB, error) {
	if err := dropEmptyLogs(dir); err != nil {
		return nil, err
	}
	opts := badger.DefaultOptions(dir)
	opts.TableSizeMultiplier = 1 // a compaction has a dozen tables in memory, each at twice its size
	return badger.Open(opts.
		WithLogger(badgerLog{log}).
		WithMetricsEnabled(false).
		// Without this, a rotated memtable is not covered by Sync, and the
		// collector deletes a log file before its live values are on disk again.
		WithSyncWrites(true).
		WithVerifyValueChecksum(true).
		WithDetectConflicts(false). // Store.write serialises transactions
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithMemTableSize(4 << 20).
		WithNumMemtables(2).
		WithValueThreshold(inlineBytes).
		WithValueLogFileSize(logBytes).
		WithValueLogMaxEntries(uint32(logBytes / (10 * inlineBytes))). // see sealLog
		// Idle compactors wake every 50 ms, which adds up in a testbed. The store
		// compacts when it has written enough, so level 0 need never stall.
		WithNumCompactors(0).
		WithNumLevelZeroTablesStall(1 << 16))
}

// dropEmptyLogs removes log files of length zero. A kill leaves one behind if
// it strikes while badger creates or deletes the file, and badger would then
// refuse to open.
func dropEmptyLogs(dir string) error {
	files, err := os.ReadDir(dir)
	if os.IsNotExist(err) {
		return nil
	}
	for _, f := range files {
		if ext := filepath.Ext(f.Name()); ext != ".mem" && ext != ".vlog" {
			continue
		}
		if info, err := f.Info(); err == nil && info.Size() == 0 {
			if err := os.Remove(filepath.Join(dir, f.Name())); err != nil {
				return err
			}
		}
	}
	return err
}

// badgerLog passes badger's messages on. What it calls information is detail to us.
type badgerLog struct{ log *slog.Logger }

func (l badgerLog) Errorf(format string, args ...any)   { l.print(slog.LevelError, format, args) }
func (l badgerLog) Warningf(format string, args ...any) { l.print(slog.LevelDebug, format, args) }
func (badgerLog) Infof(string, ...any)                  {}
func (badgerLog) Debugf(string, ...any)                 {}

func (l badgerLog) print(level slog.Level, format string, args []any) {
	l.log.Log(context.Background(), level, "badger", "says", strings.TrimSpace(fmt.Sprintf(format, args...)))
}
