package store

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"peerd/internal/disk"
)

// mountPoll is how often a folder of blocks that is away is looked for.
const mountPoll = time.Second

// trash is the queue of files to delete, which is too slow to make writers wait for.
//
// The transaction that drops a file's last pointer also names the file in a row,
// and a later one deletes that row. So after a crash there is a record of every
// deletion that was meant, and a file without one is never deleted.
type trash struct {
	// emptying is held while a file is deleted, so that whoever finds the queue short enough has the space.
	emptying sync.Mutex

	mu      sync.Mutex
	queue   []*trashRow
	files   int      // in the queue
	emptied []uint64 // the rows whose files are gone
	lastRow uint64
	wake    chan struct{}
}

type trashRow struct {
	number uint64 // 0 for files that were never confirmed, which need no row
	names  []string
	// The rest needs emptying.
	done   int
	failed bool // then the row stays, and the next start tries again
}

// recordTrash writes the row of the files that the change deletes, and returns
// its number. It also deletes the rows that are done with; if the change then
// fails, the next start finds that they are.
func (c *change) recordTrash() (number uint64) {
	t := &c.store.large.trash
	t.mu.Lock()
	emptied := t.emptied
	t.emptied = nil
	if len(c.trash) > 0 {
		t.lastRow++
		number = t.lastRow
	}
	t.mu.Unlock()
	for _, old := range emptied {
		c.delete(trashKey(old))
	}
	if number > 0 {
		c.set(trashKey(number), []byte(strings.Join(c.trash, "\n")))
	}
	return number
}

// scanTrash shows visit the rows of the trash.
func scanTrash(rows reader, visit func(number uint64, names []string)) error {
	return rows.Scan([]byte{trashPrefix}, nil, func(key, value []byte) bool {
		visit(binary.BigEndian.Uint64(key[1:]), strings.Split(string(value), "\n"))
		return true
	})
}

// discard queues the files of a row.
func (t *trash) discard(number uint64, names ...string) {
	if len(names) == 0 {
		return
	}
	t.mu.Lock()
	t.queue = append(t.queue, &trashRow{number: number, names: names})
	t.files += len(names)
	t.lastRow = max(t.lastRow, number)
	t.mu.Unlock()
	notify(t.wake)
}

// emptyTrash deletes queued files until at most keep are left, unless the folder is away.
func (l *largeBlocks) emptyTrash(keep int) {
	for l.deleteOne(keep) {
		continue
	}
}

func (l *largeBlocks) deleteOne(keep int) (deleted bool) {
	if l.queued(keep) == nil {
		return false // without waiting for a deletion under way
	}
	l.emptying.Lock()
	defer l.emptying.Unlock()
	row := l.queued(keep)
	if row == nil {
		return false
	}
	l.last.keep(0, nil) // or the pack's space would not come back
	err := l.deleteFile(row.names[row.done])
	if errors.Is(err, fs.ErrNotExist) {
		if l.check() != nil {
			return false
		}
		err = nil
	}
	row.done++
	finished := row.done == len(row.names)
	if finished && row.number > 0 {
		// Otherwise a power cut could bring a file back whose row is gone.
		err = errors.Join(err, l.syncFolders(row.names))
	}
	row.failed = row.failed || err != nil

	l.mu.Lock()
	defer l.mu.Unlock()
	l.files--
	if finished {
		l.queue = l.queue[1:]
	}
	rowCanGo := finished && row.number > 0 && !row.failed
	if rowCanGo {
		l.emptied = append(l.emptied, row.number)
	}
	return true
}

// syncFolders makes the deletion of some files durable.
func (l *largeBlocks) syncFolders(names []string) error {
	synced := map[string]bool{}
	for _, name := range names {
		folder := filepath.Dir(l.path(name))
		if synced[folder] {
			continue
		}
		synced[folder] = true
		if err := disk.SyncDir(folder); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// queued returns the first row, if the queue has more than some files.
func (t *trash) queued(moreThan int) *trashRow {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.files <= moreThan {
		return nil
	}
	return t.queue[0]
}

// deleteFile deletes a file under whichever name it has.
func (l *largeBlocks) deleteFile(name string) (err error) {
	if !filepath.IsLocal(name) {
		return fs.ErrInvalid
	}
	for _, ext := range []string{"", unconfirmedExt, ""} { // it may be confirmed between two tries
		err = os.Remove(l.path(name) + ext)
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

// runTrash sweeps once, and then deletes what is discarded. Both wait while the folder is away.
func (s *Store) runTrash(ctx context.Context) {
	swept := false
	for {
		s.large.emptyTrash(0)
		if !swept && s.large.check() == nil {
			swept = true
			if err := s.sweep(ctx); err != nil && ctx.Err() == nil {
				s.log.Error("could not account for all files of the store", "error", err)
			}
		}
		var again <-chan time.Time
		if !swept || s.large.queued(0) != nil {
			again = time.After(mountPoll)
		}
		select {
		case <-ctx.Done():
			return
		case <-s.large.wake:
		case <-again:
		}
	}
}
