package kv

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

type keepAll struct{}

func (keepAll) Row(key, value []byte, _ byte, keep func(key, value []byte)) error {
	keep(key, value)
	return nil
}
func (keepAll) Finish(func(key, value []byte)) error { return nil }
func (keepAll) Close(bool)                           {}

func tryOpen(dir string, salvage bool) (*DB, error) {
	return Open(dir, Options{
		Salvage: salvage, BeforeCreate: func() error { return nil }, NewImporter: func() Importer { return keepAll{} },
		Rebuilt: func() {}, Log: slog.New(slog.DiscardHandler),
	})
}

func open(t *testing.T, dir string) *DB {
	t.Helper()
	db, err := tryOpen(dir, false)
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, db.Close()) })
	return db
}

// model is what a map should hold.
type model map[string]string

// write commits pairs of keys and values. The value "-" deletes.
func (m model) write(db *DB, pairs ...string) error {
	txn := db.Begin()
	defer txn.Close()
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] == "-" {
			txn.Delete([]byte(pair[0]))
			delete(m, pair[0])
		} else {
			txn.Set([]byte(pair[0]), []byte(pair[1]))
			m[pair[0]] = pair[1]
		}
	}
	return txn.Commit()
}

// fill makes some commits that add, change and delete rows.
func (m model) fill(t *testing.T, db *DB, first, commits int) {
	t.Helper()
	for i := first; i < first+commits; i++ {
		value := string(testkit.Bytes(uint64(i), 300))
		testkit.Check(t, m.write(db, fmt.Sprint("row", i), value, fmt.Sprint("row", i/2), "changed"+value, fmt.Sprint("row", i/5), "-"))
	}
}

func read(db *DB, prefix, from string) (keys []string, found model, err error) {
	view := db.View()
	defer view.Close()
	found = model{}
	err = view.Scan([]byte(prefix), []byte(from), func(key, value []byte) bool {
		if key[0] != 0 {
			keys, found[string(key)] = append(keys, string(key)), string(value)
		}
		return true
	})
	return keys, found, err
}

func (m model) check(db *DB) error {
	keys, found, err := read(db, "", "")
	if err != nil || !maps.Equal(found, m) || len(keys) != len(m) || !slices.IsSorted(keys) {
		return errors.Join(err, fmt.Errorf("%d rows, want %d others", len(keys), len(m)))
	}
	view := db.View()
	defer view.Close()
	for key, want := range m {
		if value, err := view.Get([]byte(key)); value == nil || string(value) != want {
			return errors.Join(err, fmt.Errorf("%q has another value", key))
		}
	}
	return nil
}

// crashed returns a copy of an open map's files, as a kill would leave them.
func crashed(t *testing.T, db *DB) string {
	db.maintaining.Lock()
	defer db.maintaining.Unlock()
	dir := filepath.Join(t.TempDir(), "copy")
	testkit.CopyTree(t, db.dir, dir)
	return dir
}

func tables(t *testing.T, dir string) []string {
	paths, _ := filepath.Glob(filepath.Join(dir, "*"+tableExt))
	if len(paths) == 0 {
		t.Fatal("there is no table")
	}
	return paths
}

func TestItIsAMapThroughFreezesCompactionsAndRestarts(t *testing.T) {
	t.Parallel()
	key := rapid.StringMatching("[ab]{1,3}")
	testkit.Property(t, testkit.Size(6, 100), func(rt *rapid.T) {
		db, m := open(t, t.TempDir()), model{}
		defer func() { db.Close() }()
		must := func(err error) {
			if err != nil {
				rt.Fatal(err)
			}
		}
		write := func(rt *rapid.T) {
			var pairs []string
			for _, k := range rapid.SliceOfN(key, 1, 4).Draw(rt, "keys") {
				value := rapid.SampledFrom([]string{"", "-", "-", "x", "y", "huge"}).Draw(rt, "value")
				if value == "huge" {
					value = strings.Repeat("z", inlineLimit+1)
				}
				pairs = append(pairs, k, value)
			}
			must(m.write(db, pairs...))
		}
		rt.Repeat(map[string]func(*rapid.T){
			"write": write, "write more": write,
			"freeze": func(rt *rapid.T) {
				db.maintaining.Lock() // or it might thaw before the overlay is read
				defer db.maintaining.Unlock()
				db.overlay.CompareAndSwap(nil, newOverlay())
				write(rt)
			},
			"compact": func(rt *rapid.T) { must(errors.Join(db.endFaults(), db.Compact(rapid.Bool().Draw(rt, "reclaim")))) },
			"trim": func(*rapid.T) {
				db.maintaining.Lock()
				defer db.maintaining.Unlock()
				must(db.rewriteJournal())
			},
			"restart": func(*rapid.T) {
				must(db.Close())
				db = open(t, db.dir)
			},
			"": func(rt *rapid.T) {
				must(errors.Join(m.check(db), db.Check(true)))
				prefix, from := key.Draw(rt, "prefix")[1:], key.Draw(rt, "from")
				want := slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(k string) bool { return !strings.HasPrefix(k, prefix) || k < from })
				if keys, _, err := read(db, prefix, from); err != nil || !slices.Equal(keys, want) {
					rt.Fatalf("keys %q (%v), want %q", keys, err, want)
				}
			},
		})
	})
}

func TestAKillIsNoDamage(t *testing.T) {
	db, m := open(t, t.TempDir()), model{}
	m.fill(t, db, 0, 20)
	// The last commit has reached the journal, and not the index.
	db.maintaining.Lock()
	db.overlay.Store(newOverlay())
	m.fill(t, db, 20, 1)
	dir := filepath.Join(t.TempDir(), "copy")
	testkit.CopyTree(t, db.dir, dir)
	end := db.journal.end
	db.maintaining.Unlock()
	// And half of one more is in the journal.
	torn := frame{kind: commitFrame, rows: appendRow(nil, row{[]byte("torn"), make([]byte, 100)})}.appendTo(nil, end)
	file, err := os.OpenFile(filepath.Join(dir, journalName), os.O_WRONLY, 0)
	testkit.Check(t, err)
	_, err = file.WriteAt(torn[:headerBytes+2], end)
	testkit.Check(t, errors.Join(err, file.Close()))

	db = open(t, dir)
	m.fill(t, db, 21, 1)
	testkit.Check(t, errors.Join(m.check(db), db.Check(true)))
	if db.Repairs() > 0 {
		t.Errorf("%d repairs", db.Repairs())
	}
}

func TestTheJournalShrinksWithItsRows(t *testing.T) {
	db, m := open(t, t.TempDir()), model{}
	for i := range 30 {
		testkit.Check(t, m.write(db, "key", string(testkit.Bytes(uint64(i), 100<<10))))
	}
	if !db.JournalIsLong() {
		t.Fatal("29 of 30 values are outdated, and the journal is not long")
	}
	testkit.Check(t, db.TrimJournal())
	if size := db.journalBytes.Load(); size > 101<<10 {
		t.Errorf("it has %d bytes", size)
	}
	testkit.Check(t, m.check(open(t, crashed(t, db))))
}

func TestARowThatTheIndexCannotTakeIsRefused(t *testing.T) {
	db := open(t, t.TempDir())
	if err := (model{}).write(db, "a", "1", strings.Repeat("k", maxKeyBytes+1), ""); err == nil {
		t.Error("it was taken")
	}
	testkit.Check(t, errors.Join(model{}.check(db), db.Fault()))
}

func TestOnlyOneMapHasAFolderOpen(t *testing.T) {
	db := open(t, t.TempDir())
	if _, err := tryOpen(db.dir, false); err == nil {
		t.Error("it opened twice")
	}
}
