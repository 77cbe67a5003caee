package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/dgraph-io/badger/v4/table"
)

const (
	// Damage to a table looks like a missing row, so the files are checked unasked:
	// once in leastCheckPause, and at most one part in checkPauseFactor of the time.
	leastCheckPause  = time.Minute
	checkPauseFactor = 2000
	// cheapCheckFactor is the same share for checks in passing.
	cheapCheckFactor = 100
	// retryPause is the time between two attempts to end a fault, and between two checks that were asked for.
	retryPause = time.Second
	// failedRepairPause follows a repair that failed, since each attempt reads all files.
	failedRepairPause = 15 * time.Second
	// The journal is rewritten once it is longer than its rows by a third and journalSlack.
	journalSlack = 1 << 20
	// A compaction makes its output before it deletes its input. That is the
	// whole index while it is small, and never more than compactionBytes.
	compactionBytes = 256 << 20
	// The levels of the index are merged once the upper ones hold one part in mergeParts.
	mergeParts = 5
)

// requestCheck asks for a check soon.
func (db *DB) requestCheck() {
	select {
	case db.checkRequests <- struct{}{}:
	default:
	}
}

func (db *DB) runMaintenance(ctx context.Context) {
	nextCheck := time.Now().Add(leastCheckPause)
	for {
		pause := time.Until(nextCheck)
		hasFault := db.overlay.Load() != nil || db.writeFault.Load() != nil || db.failed() != nil
		if hasFault {
			pause = min(pause, retryPause)
		}
		checkRequested := false
		select {
		case <-ctx.Done():
			return
		case <-db.checkRequests:
			checkRequested = true
		case <-time.After(pause):
		}
		err := db.endFaults()
		began := time.Now()
		checkIsDue := checkRequested || began.After(nextCheck)
		if err == nil && checkIsDue {
			err = db.Check(false)
			nextCheck = time.Now().Add(max(leastCheckPause, checkPauseFactor*time.Since(began)))
		}
		pause = retryPause
		if err != nil {
			db.log.Error("could not repair the store's records; will try again", "error", err)
			pause = failedRepairPause
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// endFaults thaws a frozen index once the disk has room again, and sees whether a failing journal takes writes again.
func (db *DB) endFaults() error {
	db.maintaining.Lock()
	defer db.maintaining.Unlock()
	if db.failed() != nil {
		return db.reattach()
	}
	if db.writeFault.Load() != nil {
		t := db.Begin()
		_ = t.commit() // writeFault has the outcome
		t.Close()
	}
	if db.overlay.Load() == nil {
		return nil
	}
	need := int64(2 * LeastFree) // twice what freezes it, or it might freeze again at once
	if db.index == nil {
		need += indexRoom(db.RowBytes())
	}
	if db.index != nil && db.index.broken.Load() { // it may answer no reads, so it does not wait for room
		return db.replaceIndex(db.checkTables())
	}
	if !db.hasRoomForTables(need) {
		return nil
	}
	// Reattaching drops the overlay, whose commits are then in the journal alone.
	if problem := db.checkJournal(); problem != nil {
		if err := db.repairJournal(problem); err != nil {
			return err
		}
	}
	return db.reattach()
}

func (db *DB) hasRoomForTables(need int64) bool {
	return db.prepareTables(need) == nil
}

// Check reads the journal and the index, and makes anew the one that is damaged.
// With thorough, it also adds up the index's rows.
func (db *DB) Check(thorough bool) error {
	db.maintaining.Lock()
	defer db.maintaining.Unlock()
	if err := db.failed(); err != nil {
		return err
	}
	indexProblem := db.checkTables()
	if indexProblem == nil && thorough {
		indexProblem = checkDigest(db.currentView())
	}
	if indexProblem != nil {
		return db.replaceIndex(indexProblem)
	}
	if problem := db.checkJournal(); problem != nil {
		return db.repairJournal(problem)
	}
	return nil
}

// CheckIfCheap checks the index's tables, unless that would take more than a small
// share of the time: on a small map it checks nearly always, and on a large one
// every few seconds. The caller must have no view open.
func (db *DB) CheckIfCheap() error {
	if !db.maintaining.TryLock() {
		return nil // what holds it checks them too
	}
	defer db.maintaining.Unlock()
	began := time.Now()
	if err := db.failed(); err != nil || began.Before(db.checkAfter) {
		return err
	}
	problem := db.checkTables()
	db.checkAfter = time.Now().Add(cheapCheckFactor * time.Since(began))
	if problem != nil {
		return db.replaceIndex(problem)
	}
	return nil
}

// currentView returns a view and the state that it shows. It needs maintaining, which keeps the index in place.
func (db *DB) currentView() (*View, state) {
	db.writing.Lock()
	defer db.writing.Unlock()
	return db.newView(), db.state
}

// checkTables checks the tables that the open index uses. It needs maintaining, so that none is deleted meanwhile.
func (db *DB) checkTables() error {
	if db.index == nil {
		return nil
	}
	if _, err := db.indexFiles(); err != nil {
		return err
	}
	// Badger itself would read the tables to list them, and fault with a lock held.
	listed, err := readManifest(db.dir)
	var buffer []byte
	for id := range listed {
		err = cmp.Or(err, checkTable(table.NewFilename(id, db.dir), &buffer))
	}
	if err == nil && db.index.broken.Load() {
		return errors.New("a read or a write of the index has failed")
	}
	return err
}

// checkJournal says what is wrong with the file that a restart would find. It needs maintaining.
func (db *DB) checkJournal() error {
	db.writing.Lock()
	reached, end := db.state.sequence, db.journal.end
	db.writing.Unlock()
	// Beyond the end lie the reserve, which is most of a small journal, and frames that are being written.
	log, _ := surveyJournalUpTo(db.dir, end, nil) // only a visitor can fail it
	if log.problem != nil {
		return log.problem
	}
	named, namedErr := os.Stat(filepath.Join(db.dir, journalName))
	open, openErr := db.journal.file.Stat()
	if err := errors.Join(namedErr, openErr); err != nil {
		return err
	}
	if log.last.sequence < reached || !os.SameFile(named, open) {
		return errors.New("the journal lacks changes that the index has")
	}
	return nil
}

// replaceIndex rebuilds the index of an open map. It needs maintaining.
func (db *DB) replaceIndex(cause error) error {
	return db.behindGate(func() error {
		log, _ := surveyJournal(db.dir, nil) // only a visitor can fail it
		if log.problem == nil && log.last.sequence < db.state.sequence {
			log.problem = errors.New("the journal lacks some changes")
		}
		if log.problem != nil {
			return fmt.Errorf("%w: %w, and %w", ErrNeedsRecovery, log.problem, cause)
		}
		_ = db.detach() // the journal is opened again, and the index's files go
		return db.repairIndex(log, cause)
	})
}

// reattach closes the files and opens them again, as a restart would. It needs maintaining.
func (db *DB) reattach() error {
	return db.behindGate(func() error {
		_ = db.detach() // attach judges what that has left
		reached := db.state
		err := db.attach(false)
		if err == nil && db.state.sequence < reached.sequence {
			err = fmt.Errorf("%w: they have gone back in time", ErrNeedsRecovery)
		}
		if err != nil {
			db.setState(reached)
		}
		return err
	})
}

// behindGate runs a repair while no view is open. If it fails, all reads and writes fail until another succeeds.
func (db *DB) behindGate(repair func() error) error {
	db.gate.shut()
	defer db.gate.reopen()
	db.failure.Store(nil)
	if err := repair(); err != nil {
		db.failure.Store(&err)
		return err
	}
	db.opts.Rebuilt()
	return nil
}

// TrimJournal rewrites the journal if enough of it is outdated.
func (db *DB) TrimJournal() error {
	db.maintaining.Lock()
	defer db.maintaining.Unlock()
	if err := db.failed(); err != nil || !db.JournalIsLong() {
		return err
	}
	err := db.rewriteJournal()
	if errors.Is(err, errWrongDigest) {
		return db.replaceIndex(err)
	}
	return err
}

// JournalIsLong reports whether [DB.TrimJournal] has work to do.
func (db *DB) JournalIsLong() bool {
	rows := db.RowBytes()
	return db.journalBytes.Load() > rows+rows/3+journalSlack
}

// rewriteJournal replaces the journal by a snapshot of the index, if that adds
// up to its digest. It needs maintaining, or a closed gate.
//
// Writers wait meanwhile. It takes about a second for a million rows, and spares
// a second way of reading commits from a journal that may be the damaged part.
func (db *DB) rewriteJournal() error {
	db.writing.Lock()
	defer db.writing.Unlock()
	if err := CheckRoom(db.dir, LeastFree+db.state.bytes*3/2); err != nil {
		return err
	}
	d, err := newDraft(db.dir, db.state.sequence)
	if err != nil {
		return err
	}
	defer d.discard()
	v := db.newView()
	defer v.release()
	err = v.Scan(nil, nil, func(key, value []byte) bool {
		d.add(key, value)
		return true
	})
	if err != nil || d.state != db.state {
		return errors.Join(errWrongDigest, err)
	}
	d.endSnapshot()
	db.syncIndex()
	return db.install(d)
}

// Compact moves what was written lately into the index's tree. It merges all
// levels if they are out of proportion, or with reclaim, which gives back the space of deleted rows.
//
// A compaction can lose rows and report success: it stops reading a table at a
// damaged block, and ignores a failure to make its output. So the tables and the
// room are checked before, and the digest after.
func (db *DB) Compact(reclaim bool) error {
	db.maintaining.Lock()
	defer db.maintaining.Unlock()
	if err := db.failed(); err != nil {
		return err
	}
	if err := db.checkTables(); err != nil {
		return db.replaceIndex(err)
	}
	if db.overlay.Load() != nil {
		return fmt.Errorf("%w: the store waits for room on the disk", ErrNoSpace)
	}
	total, upper := db.index.sizes()
	if err := db.prepareTables(2*LeastFree + min(total, compactionBytes)); err != nil {
		return err
	}
	return db.compact(reclaim || upper >= total/mergeParts)
}

func (db *DB) compact(merge bool) error {
	db.writing.Lock()
	err := db.index.flush()
	db.writing.Unlock()
	if err == nil && merge {
		err = db.index.change(func() error { return db.index.Flatten(1) })
	}
	if err == nil {
		err = checkDigest(db.currentView())
	}
	if err != nil {
		return db.replaceIndex(fmt.Errorf("a compaction failed: %w", err))
	}
	return nil
}

// LooseTables counts the index's tables that no compaction has seen. Each slows every read.
func (db *DB) LooseTables() int {
	v := db.View()
	defer v.Close()
	if db.index == nil {
		return 0
	}
	return db.index.Levels()[0].NumTables
}
