package kv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4/table"

	"peerd/internal/disk"
	"peerd/internal/lab/testkit"
)

// lived returns an open map with a snapshot and later commits in its journal,
// and tables and a memtable in its index; and a copy of it from earlier.
func lived(t *testing.T) (db *DB, m model, older string) {
	db, m = open(t, t.TempDir()), model{}
	m.fill(t, db, 0, 100)
	testkit.Check(t, db.Compact(false))
	older = crashed(t, db)
	m.fill(t, db, 100, 100)
	db.maintaining.Lock()
	testkit.Check(t, db.rewriteJournal())
	db.maintaining.Unlock()
	testkit.Check(t, db.Close())
	db = open(t, db.dir)
	m.fill(t, db, 200, 20)
	return db, m, older
}

func TestDamageToAnyOneFileCostsNothing(t *testing.T) {
	t.Parallel()
	db, m, older := lived(t)
	killed := crashed(t, db)
	testkit.Check(t, db.Close())
	random := rand.New(rand.NewPCG(1, 1))
	var repairs int64
	for _, original := range []string{killed, db.dir} {
		for _, name := range testkit.Files(t, original) {
			for i := range testkit.Size(1, 10) * len(testkit.Accidents) {
				accident := testkit.Accidents[i%len(testkit.Accidents)]
				dir := filepath.Join(t.TempDir(), "copy")
				testkit.CopyTree(t, original, dir)
				from, _ := accident.Strike(t, filepath.Join(dir, name), filepath.Join(older, name), random)
				// The second time round shows that the repair has lasted.
				for round := range 2 {
					reopened, err := tryOpen(dir, false)
					if err == nil {
						if round == 1 && reopened.Repairs() > 0 {
							err = errors.New("it needed repairing twice")
						}
						repairs += reopened.Repairs()
						err = errors.Join(err, m.check(reopened), reopened.Close())
					}
					if err != nil {
						t.Fatalf("%s %s at %d, killed %v: %v", name, accident, from, original == killed, err)
					}
				}
				testkit.Check(t, os.RemoveAll(dir))
			}
		}
	}
	if repairs < 30 {
		t.Errorf("only %d accidents needed a repair", repairs)
	}
}

func TestDamageToAnOpenMapIsRepaired(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(2, 2))
	db, m, older := lived(t)
	for i, accident := range testkit.Accidents {
		for _, inTable := range []bool{false, true} {
			testkit.Check(t, db.Compact(true))
			m.fill(t, db, 2000+i, 1) // so that closing the index would have a table to write
			path, before := filepath.Join(db.dir, journalName), db.Repairs()
			if inTable {
				path = tables(t, db.dir)[0]
			}
			accident.Strike(t, path, filepath.Join(older, journalName), random)
			_ = m.check(db) // it may fail, but must not end the process
			testkit.Check(t, db.Check(false))
			m.fill(t, db, 1000+i, 1)
			if err := errors.Join(m.check(db), m.check(open(t, crashed(t, db)))); err != nil || db.Repairs() != before+1 {
				t.Fatalf("%s %s: %d repairs: %v", filepath.Base(path), accident, db.Repairs()-before, err)
			}
		}
	}
}

// blockTables puts folders where badger's next tables would go, but for some that come first.
func blockTables(t *testing.T, db *DB, spared uint64) {
	paths := tables(t, db.dir)
	last, _ := table.ParseFileID(paths[len(paths)-1])
	for id := last + spared + 1; id < last+10; id++ {
		testkit.Check(t, os.Mkdir(table.NewFilename(id, db.dir), 0o700))
	}
}

func TestACompactionClearsItsWayFirst(t *testing.T) {
	db, m, _ := lived(t)
	blockTables(t, db, 1)
	testkit.Check(t, errors.Join(db.Compact(true), m.check(db)))
	if aside := disk.Named(filepath.Join(db.dir, SetAsideName), tableExt); db.Repairs() > 0 || len(aside) != 8 {
		t.Errorf("%d repairs, and %q is set aside", db.Repairs(), aside)
	}
}

func TestACompactionThatLosesItsOutputIsFoundOutAndMadeGood(t *testing.T) {
	db, m, _ := lived(t)
	db.maintaining.Lock()
	blockTables(t, db, 1) // the memtable's flush succeeds, and the compaction after it does not
	err := db.compact(true)
	db.maintaining.Unlock()
	testkit.Check(t, errors.Join(err, m.check(db)))
	if db.Repairs() != 1 {
		t.Errorf("%d repairs; has badger stopped losing tables?", db.Repairs())
	}
}

func TestWithBothDamagedNothingIsTouchedUntilItIsSalvaged(t *testing.T) {
	t.Parallel()
	db, m, _ := lived(t)
	testkit.Check(t, db.Close())
	random := rand.New(rand.NewPCG(3, 3))
	for name, c := range map[string]struct {
		journal testkit.Accident
		index   func(dir string)
		// mayLose is how many rows may be missing or outdated afterwards.
		mayLose int
	}{
		"the manifest": {testkit.Zeroed, func(dir string) { testkit.Check(t, os.Remove(filepath.Join(dir, "MANIFEST"))) }, 0},
		"the last table": {testkit.Flipped, func(dir string) {
			paths := tables(t, dir)
			testkit.Flipped.Strike(t, paths[len(paths)-1], "", random)
		}, 3},
		"all tables": {testkit.Flipped, func(dir string) {
			for _, path := range tables(t, dir) {
				testkit.Check(t, os.Remove(path))
			}
		}, snapshotFrameBytes / 300},
	} {
		for range testkit.Size(2, 20) {
			dir := filepath.Join(t.TempDir(), "copy")
			testkit.CopyTree(t, db.dir, dir)
			at, _ := c.journal.Strike(t, filepath.Join(dir, journalName), "", random)
			if log, _ := surveyJournal(dir, nil); log.problem == nil {
				continue // it struck the last commit, which then looks as if it had never returned
			}
			c.index(dir)
			before := fmt.Sprint(testkit.Files(t, dir), testkit.Allocated(dir))
			_, err := tryOpen(dir, false)
			after := fmt.Sprint(testkit.Files(t, dir), testkit.Allocated(dir))
			if !errors.Is(err, ErrNeedsRecovery) || !strings.Contains(err.Error(), "journal") || !strings.Contains(err.Error(), "index") || after != before {
				t.Fatalf("%s: %v\nbefore: %s\nafter: %s", name, err, before, after)
			}
			salvaged, err := tryOpen(dir, true)
			testkit.Check(t, err)
			_, found, err := read(salvaged, "", "")
			testkit.Check(t, errors.Join(err, salvaged.Check(true), salvaged.Close()))
			lost := 0
			for key, value := range m {
				if found[key] != value {
					lost++
				}
			}
			if _, err := os.Stat(filepath.Join(dir, SetAsideName, journalName+".damaged")); err != nil || lost > c.mayLose {
				t.Errorf("%s, with the journal %s at %d: %d rows are lost; the old journal: %v", name, c.journal, at, lost, err)
			}
		}
	}
}

func TestAThawLosesNothingThoughTheJournalIsDamaged(t *testing.T) {
	db, m := open(t, t.TempDir()), model{}
	m.fill(t, db, 0, 5)
	db.maintaining.Lock()
	db.overlay.Store(newOverlay())
	frozenAt := db.journalBytes.Load()
	m.fill(t, db, 5, 5)
	_, err := db.journal.file.WriteAt([]byte("damage"), frozenAt+headerBytes)
	db.maintaining.Unlock()
	testkit.Check(t, errors.Join(err, db.endFaults()))
	testkit.Check(t, errors.Join(m.check(db), m.check(open(t, crashed(t, db)))))
}
