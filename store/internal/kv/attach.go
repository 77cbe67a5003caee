package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"
)

var (
	errNoState     = errors.New("the index does not say how far it has got")
	errWrongDigest = errors.New("the index's rows do not add up to its digest")
	errIndexBehind = errors.New("the index lacks changes that the journal cannot supply")
)

// Notes that a repair leaves for the map's user, who deletes them. They are rows,
// so that they outlast a crash before the user has acted on them.
var (
	// RebuiltKey says that the index was rebuilt. Commits may have been based on what a damaged one said.
	RebuiltKey = []byte{0, 'r'}
	// SalvagedKey says that any row may be missing or outdated.
	SalvagedKey = []byte{0, 'v'}
)

// attach opens the journal and the index, and makes each good from the other.
// It changes neither before it knows that the other can stand in. Nobody may be inside the gate.
func (db *DB) attach(salvage bool) error {
	_ = os.Remove(filepath.Join(db.dir, journalName+".new")) // only a crash leaves one
	var log survey
	var surveying sync.WaitGroup
	surveying.Go(func() { log, _ = surveyJournal(db.dir, nil) }) // only a visitor can fail it
	files, err := db.inspectIndex()
	surveying.Wait()
	if err != nil {
		return err
	}
	hasJournal := !errors.Is(log.problem, errNoJournal)
	if !hasJournal && files.absent {
		return db.create()
	}

	if log.problem != nil { // every way on from here writes a new one
		if err := CheckRoom(db.dir, LeastFree); err != nil {
			return fmt.Errorf("%w, and there is %w", log.problem, err)
		}
	}

	indexProblem := files.problem()
	// Two things that a full disk does to the index are no damage: it keeps badger from
	// reading its logs, and it puts a rebuild off, so that there is no index for a time.
	dueToFullDisk := files.absent && db.rebuildIsPostponed()
	if indexProblem == nil {
		frozen := db.prepareTables(LeastFree) != nil
		dueToFullDisk = frozen && files.unclean
		indexProblem = db.resumeIndex(log, frozen, files.unclean || salvage)
	}
	journalProblem := log.problem
	bothSound := journalProblem == nil && indexProblem == nil
	if bothSound && db.state != log.last {
		journalProblem = errors.New("the journal lacks changes that the index has")
	}
	switch {
	case indexProblem == nil && journalProblem == nil:
		return db.openJournal(log.end)
	case indexProblem == nil:
		return db.repairJournal(journalProblem)
	case journalProblem == nil && dueToFullDisk:
		db.log.Info("reading the store's records from its journal, since a full disk has left the index incomplete")
		return db.restoreIndex(log)
	case journalProblem == nil:
		return db.repairIndex(log, indexProblem)
	}

	// Format 1 had no journal. Where a table is lost it needs salvaging like any other.
	mayBeFormat1 := !hasJournal && files.loss == nil && (files.mismatch != nil || errors.Is(indexProblem, errNoState))
	if !mayBeFormat1 && !salvage {
		return fmt.Errorf("%w: %w, and %w", ErrNeedsRecovery, journalProblem, indexProblem)
	}
	return db.importIndex(log, salvage)
}

func (db *DB) create() error {
	if err := db.opts.BeforeCreate(); err != nil {
		return err
	}
	if err := CheckRoom(db.dir, LeastFree); err != nil {
		return err
	}
	d, err := newDraft(db.dir, 0)
	if err != nil {
		return err
	}
	defer d.discard()
	d.endSnapshot()
	if err := db.install(d); err != nil {
		return err
	}
	if err := db.openBadger(false); err != nil {
		return err
	}
	defer db.syncIndex()
	return db.index.write(nil, &db.state)
}

// resumeIndex opens the index and brings it up to the journal's last commit, or
// says why it cannot be trusted. With thorough, it also adds up the rows.
func (db *DB) resumeIndex(log survey, frozen, thorough bool) error {
	err := db.removeIndexFiles(func(f fs.FileInfo) bool {
		ext := filepath.Ext(f.Name())
		// A kill can leave an empty log, which badger refuses. And it reads no
		// memtable's log without writing, so on a full disk the journal stands in.
		isEmptyLog := f.Size() == 0 && (ext == memtableExt || ext == valueLogExt)
		return isEmptyLog || ext == memtableExt && frozen && log.problem == nil
	})
	if err != nil {
		return err
	}
	if err := db.openBadger(frozen); err != nil {
		return fmt.Errorf("the index does not open: %.200w", err)
	}
	if frozen {
		db.overlay.Store(newOverlay())
	}
	s, err := db.storedState()
	if err != nil {
		return err
	}
	db.setState(s)
	journalAgrees := log.problem == nil && s == log.last
	if thorough || !journalAgrees {
		if err := checkDigest(db.newView(), s); err != nil {
			return err
		}
	}
	if s.sequence < log.last.sequence {
		return db.catchUp()
	}
	return nil
}

// storedState returns how far the index says that it has got.
func (db *DB) storedState() (state, error) {
	v := db.newView()
	defer v.release()
	raw, err := v.Get(stateKey)
	if err != nil || len(raw) != stateBytes {
		return state{}, cmp.Or(err, errNoState)
	}
	return decodeState(raw), nil
}

// sum adds up the rows of a view, and releases it.
func sum(v *View, sequence uint64) (state, error) {
	defer v.release()
	s := state{sequence: sequence}
	err := v.Scan(nil, nil, func(key, value []byte) bool {
		s.add(key, value)
		return true
	})
	return s, err
}

// checkDigest fails unless the rows of a view are those of a state. It releases the view.
func checkDigest(v *View, expected state) error {
	found, err := sum(v, expected.sequence)
	if err == nil && found != expected {
		return errWrongDigest
	}
	return err
}

// catchUp applies the journal's commits that follow the index's last.
func (db *DB) catchUp() error {
	reached := false
	log, err := surveyJournal(db.dir, func(f frame, afterGap bool) error {
		if !reached {
			reached = f.state == db.state
			return nil
		}
		if afterGap {
			return errIndexBehind
		}
		db.setState(f.state)
		return db.replay(f, &f.state)
	})
	if err == nil && db.state != log.last {
		return errIndexBehind
	}
	return err
}

func (db *DB) replay(f frame, s *state) error {
	rows, err := decodeRows(bytes.Clone(f.rows)) // badger keeps the bytes a little longer
	if err == nil {
		db.apply(rows, s, CheckRoom(db.dir, LeastFree) == nil)
	}
	return err
}

func (db *DB) repairJournal(cause error) error {
	db.log.Warn("rewriting the store's journal from its index; nothing is lost", "cause", cause)
	db.repairs.Add(1)
	if err := db.rewriteJournal(); err != nil {
		return fmt.Errorf("%w, and it could not be rewritten: %w", cause, err)
	}
	return nil
}

func (db *DB) repairIndex(log survey, cause error) error {
	db.log.Warn("rebuilding the store's index from its journal; nothing is lost", "cause", cause)
	db.repairs.Add(1)
	began := time.Now()
	if err := db.restoreIndex(log); err != nil {
		return fmt.Errorf("%w, and it could not be rebuilt: %w", cause, err)
	}
	db.log.Info("rebuilt the store's index", "took", time.Since(began).Round(time.Millisecond))
	return nil
}

// restoreIndex opens a journal that is whole, and makes the index from it.
func (db *DB) restoreIndex(log survey) error {
	if err := db.openJournal(log.end); err != nil {
		return err
	}
	return db.rebuildIndex(log.last)
}

// postponedName is an empty file that stands in for an index which had no room.
// It only keeps the absence of the index from being reported as damage.
const postponedName = "index.postponed"

func (db *DB) rebuildIsPostponed() bool {
	_, err := os.Lstat(filepath.Join(db.dir, postponedName))
	return err == nil
}

// indexRoom is the free space in which an index of that many bytes of rows is built.
func indexRoom(rowBytes int64) int64 { return LeastFree + 2*rowBytes }

// rebuildIndex replaces the index by one made from the journal, which must be
// whole and open. If the disk has no room for it, the overlay takes all rows.
//
// The state is written last, so a crash in between leads to another rebuild.
func (db *DB) rebuildIndex(last state) error {
	_ = db.closeIndex() // its files go anyway
	if err := db.removeIndexFiles(func(fs.FileInfo) bool { return true }); err != nil {
		return err
	}
	postponed := filepath.Join(db.dir, postponedName)
	if db.prepareTables(indexRoom(last.bytes)) != nil {
		_ = os.WriteFile(postponed, nil, 0o600) // without it, the next rebuild counts as a repair
		db.overlay.Store(newOverlay())
	} else {
		_ = os.Remove(postponed) // usually there is none
		if err := db.openBadger(false); err != nil {
			return err
		}
	}
	log, err := surveyJournal(db.dir, func(f frame, _ bool) error { return db.replay(f, nil) })
	if err := cmp.Or(err, log.problem); err != nil {
		return err
	}
	// The journal's own digest is no use here: it is wrong if the old index misreported a row.
	s, err := sum(db.newView(), log.last.sequence)
	if err != nil {
		return err
	}
	db.setState(s)
	t := db.newTxn()
	defer t.view.release()
	defer db.syncIndex()
	t.Set(RebuiltKey, nil)
	return t.Commit()
}
