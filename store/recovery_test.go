package store

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	blocks "github.com/ipfs/go-block-format"

	"peerd/internal/lab/testkit"
	"peerd/store/internal/kv"
)

var roomy = Options{Capacity: 100 << 20}

// mixed returns a block of each kind: a row, one in a pack, and a file.
func mixed(seed int) []blocks.Block {
	return []blocks.Block{sized(seed, 100), sized(seed, 5000), sized(seed, largeBytes)}
}

func verify(t *testing.T, s *Store) Verified {
	t.Helper()
	v, err := s.Verify(t.Context(), 0, math.MaxUint32, nil)
	testkit.Check(t, err)
	return v
}

func blockFiles(dir string) []string {
	files, _ := filepath.Glob(filepath.Join(dir, "large", "0*", "*"))
	return files
}

// copyRecords copies all of a closed store but its large blocks.
func copyRecords(t *testing.T, from, to string) {
	for _, name := range testkit.Files(t, from) {
		if filepath.Dir(name) == "." {
			testkit.CopyTree(t, filepath.Join(from, name), filepath.Join(to, name))
		}
	}
}

func removeRecords(t *testing.T, dir string) {
	for _, name := range testkit.Files(t, dir) {
		if filepath.Dir(name) == "." {
			testkit.Check(t, os.Remove(filepath.Join(dir, name)))
		}
	}
}

func TestAFolderOfBlocksThatIsNotMountedIsNoDamage(t *testing.T) {
	dir := t.TempDir()
	large, away := filepath.Join(dir, "large"), filepath.Join(t.TempDir(), "away")
	s := open(t, dir, roomy)
	pin(t, s, 1, mixed(1)...)
	pin(t, s, 2, mixed(2)...)
	testkit.Check(t, errors.Join(s.Close(), os.Rename(large, away), os.Mkdir(large, 0o700)))

	s = open(t, dir, roomy)
	readErr := reads(s, mixed(1))
	_, verifyErr := s.Verify(t.Context(), 0, math.MaxUint32, nil)
	for _, err := range []error{s.Fault(), readErr, verifyErr, add(s, Pinned, 3)} {
		if err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "mount") {
			t.Errorf("got %v", err)
		}
	}
	testkit.Check(t, drop(s, 2))
	if f, _ := s.File(rootFor(1)); f.Damaged || !f.Unreadable || len(s.Lost()) > 0 || len(testkit.Files(t, large)) > 0 {
		t.Errorf("%+v; lost %v; written under the mount: %q", f, s.Lost(), testkit.Files(t, large))
	}

	// It comes back while the store is open, and the removal is then carried out.
	testkit.Check(t, errors.Join(os.Remove(large), os.Rename(away, large), s.Fault(), reads(s, mixed(1)), add(s, Pinned, 3)))
	testkit.Eventually(t, func() error {
		if files := blockFiles(dir); len(files) != 3 { // two packs, and one large block
			return fmt.Errorf("files: %q", files)
		}
		return nil
	})
	if v := verify(t, s); v.Lost > 0 || s.Usage().SetAside > 0 {
		t.Errorf("%+v; %+v", v, s.Usage())
	}
}

func TestRecoveryTakesAnEmptyFolderOfBlocksForALoss(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, roomy)
	pin(t, s, 1, mixed(1)...)
	testkit.Check(t, errors.Join(s.Close(), os.RemoveAll(filepath.Join(dir, "large"))))
	s = open(t, dir, Options{Capacity: roomy.Capacity, Recover: true})
	if v := verify(t, s); v.Lost != 2 || !isDamaged(s, 1) {
		t.Fatalf("%+v", v)
	}
	// The new files take no serial number that a lost one had, or dropping the old would delete them.
	pin(t, s, 1, mixed(1)...)
	testkit.Check(t, errors.Join(s.compactPacks(t.Context()), s.Close()))
	s = open(t, dir, roomy)
	testkit.Check(t, errors.Join(reads(s, mixed(1)), audit(s)))
}

func TestABlockThatCannotBeReadForAWhileIsKept(t *testing.T) {
	for name, obstacle := range map[string]func(path string) error{
		"an error of the system": func(path string) error { return os.Mkdir(path, 0o700) },
		"a missing file":         func(string) error { return nil },
	} {
		dir := t.TempDir()
		s := open(t, dir, roomy)
		pin(t, s, 1, mixed(1)...)
		files, away := blockFiles(dir), t.TempDir()
		for _, path := range files {
			testkit.Check(t, errors.Join(os.Rename(path, filepath.Join(away, filepath.Base(path))), obstacle(path)))
		}
		v := verify(t, s)
		f, _ := s.File(rootFor(1))
		if missing := name == "a missing file"; v.Lost+v.Unreadable != 2 || f.Damaged != missing || f.Unreadable == missing || (v.Lost > 0) != missing {
			t.Errorf("%s: %+v; %+v", name, v, f)
		}
		for _, path := range files {
			testkit.Check(t, errors.Join(os.RemoveAll(path), os.Rename(filepath.Join(away, filepath.Base(path)), path)))
		}
		testkit.Check(t, errors.Join(reads(s, mixed(1)), s.Recheck(), audit(s), s.Close()))
		if lost := open(t, dir, roomy).Lost(); len(s.Lost())+len(lost) > 0 {
			t.Errorf("%s: lost %v, and after a restart %v", name, s.Lost(), lost)
		}
	}
}

func TestFilesThatTheRecordsDoNotKnowAreSetAsideWithinTheQuota(t *testing.T) {
	dir, backup := t.TempDir(), t.TempDir()
	opts := Options{Capacity: 3 * largeBytes}
	s := open(t, dir, opts)
	pin(t, s, 1, mixed(1)...)
	testkit.Check(t, s.Close())
	copyRecords(t, dir, backup)
	s = open(t, dir, opts)
	pin(t, s, 2, mixed(2)...)
	testkit.Check(t, s.Close())
	removeRecords(t, dir)
	copyRecords(t, backup, dir)

	s = open(t, dir, opts)
	verify(t, s)
	aside := testkit.Files(t, s.large.path(kv.SetAsideName))
	if u := s.Usage(); len(aside) != 2 || u.SetAside < largeBytes+5000 || u.Used < 2*largeBytes || u.Kept != u.Used {
		t.Fatalf("set aside: %q; %+v", aside, u)
	}
	w := s.Stage(0)
	err := errors.Join(w.Put(sized(3, largeBytes)), w.Commit(File{Root: rootFor(3)}), w.Close())
	if !errors.Is(err, ErrNoSpace) || !strings.Contains(err.Error(), "set aside") {
		t.Errorf("a put beyond the quota: %v", err)
	}

	// A block that is stored again needs no second file. A pack does not say what it has.
	testkit.Check(t, s.SetCapacity(roomy.Capacity))
	pin(t, s, 2, mixed(2)...)
	verify(t, s)
	if aside := testkit.Files(t, s.large.path(kv.SetAsideName)); len(aside) != 1 || filepath.Ext(aside[0]) != packExt {
		t.Errorf("still set aside: %q", aside)
	}
	testkit.Check(t, errors.Join(s.DiscardSetAside(), reads(s, slices.Concat(mixed(1), mixed(2))), audit(s)))
	if u := s.Usage(); u.SetAside > 0 {
		t.Errorf("%+v", u)
	}
}

func TestAStoreWithBlocksAndNoRecordsOpensOnlyToRecover(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, roomy)
	pin(t, s, 1, mixed(1)...)
	testkit.Check(t, s.Close())
	removeRecords(t, dir)
	if _, err := Open(dir, roomy); !errors.Is(err, ErrNeedsRecovery) || len(blockFiles(dir)) != 2 {
		t.Fatalf("got %v, and files %q", err, blockFiles(dir))
	}
	s = open(t, dir, Options{Capacity: roomy.Capacity, Recover: true})
	verify(t, s)
	if aside := testkit.Files(t, s.large.path(kv.SetAsideName)); len(aside) != 2 {
		t.Errorf("set aside: %q", aside)
	}
}

func TestAStartFinishesWhatACrashInterrupted(t *testing.T) {
	s := open(t, t.TempDir(), roomy)
	pin(t, s, 1, mixed(1)...)
	pin(t, s, 2, sized(2, largeBytes))
	// The removal is recorded and its file not yet deleted; the other files are pointed to and not yet confirmed.
	s.large.emptying.Lock()
	testkit.Check(t, drop(s, 2))
	dir := filepath.Join(t.TempDir(), "copy")
	testkit.CopyTree(t, s.dir, dir)
	s.large.emptying.Unlock()
	files := blockFiles(dir)
	for _, path := range files[:2] {
		testkit.Check(t, os.Rename(path, path+unconfirmedExt))
	}
	s = open(t, dir, roomy)
	testkit.Check(t, reads(s, mixed(1)))
	testkit.Eventually(t, func() error {
		if now := blockFiles(dir); len(files) != 3 || !slices.Equal(now, files[:2]) {
			return fmt.Errorf("files %q, of %q", now, files)
		}
		return nil
	})
	testkit.Check(t, s.Close())
	s = open(t, dir, roomy)
	if s.large.queued(0) != nil || verify(t, s).Lost > 0 || s.Usage().SetAside > 0 {
		t.Errorf("something is left over: %+v", s.Usage())
	}
}

// loseRows deletes the rows with some prefixes, as a salvage might have, and opens the store again.
func loseRows(t *testing.T, s *Store, prefixes ...[]byte) *Store {
	c := s.begin()
	for _, prefix := range prefixes {
		testkit.Check(t, c.txn.Scan(prefix, nil, func(key, _ []byte) bool {
			c.delete(slices.Clone(key))
			return true
		}))
	}
	c.set(kv.SalvagedKey, nil)
	testkit.Check(t, c.txn.Commit())
	c.close()
	testkit.Check(t, s.Close())
	return open(t, s.dir, roomy)
}

func TestLostRowsCostOnlyTheirOwnFilesAndNoBlock(t *testing.T) {
	shared := sized(9, largeBytes)
	own := mixed(1)
	hash := own[2].Cid().Hash()
	for name, c := range map[string]struct {
		prefixes                   [][]byte
		held, damaged, anySetAside bool
	}{
		"all counts and lists of packs": {prefixes: [][]byte{{refsPrefix}, {packPrefix}, {usedPrefix}, {largePrefix}}, held: true},
		"an entry":                      {prefixes: [][]byte{entryKey(1)}, anySetAside: true},
		"its members":                   {prefixes: [][]byte{memberKey(1, nil)}, held: true, damaged: true, anySetAside: true},
		"a pointer":                     {prefixes: [][]byte{pointerKey(hash)}, held: true, damaged: true, anySetAside: true},
		"a pointer and its count":       {prefixes: [][]byte{pointerKey(hash), refsKey(hash)}, held: true, damaged: true, anySetAside: true},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, t.TempDir(), roomy)
			pin(t, s, 1, append(own, shared)...)
			pin(t, s, 2, append(mixed(2), shared)...)
			testkit.Check(t, add(s, Cache, 3))
			s = loseRows(t, s, c.prefixes...)
			verify(t, s)
			testkit.Check(t, errors.Join(audit(s), reads(s, append(mixed(2), shared))))
			_, needsRepair := s.Lost()[rootFor(1)]
			if holds(s, 1) != c.held || isDamaged(s, 1) != c.damaged || needsRepair != c.damaged || isDamaged(s, 2) || (s.Usage().SetAside > 0) != c.anySetAside {
				t.Fatalf("%+v; %+v", s.Files(), s.Usage())
			}
			if f, _ := s.File(rootFor(3)); f.Kind != Pinned {
				t.Errorf("what may have been a pin is %s", f.Kind)
			}

			// Once it is put again, nothing that it needs goes with the rest.
			pin(t, s, 1, append(own, shared)...)
			testkit.Check(t, errors.Join(s.DiscardSetAside(), drop(s, 2), s.compactPacks(t.Context()), reads(s, append(own, shared)), audit(s)))
			if v := verify(t, s); v.Lost > 0 || len(s.Lost()) > 0 || s.Usage().SetAside > 0 || s.Count(Pinned) != 2 {
				t.Errorf("%+v; lost %v; %+v", v, s.Lost(), s.Usage())
			}
		})
	}
}

func TestARemovalDoesNotTrustADamagedIndex(t *testing.T) {
	dir, shared := t.TempDir(), sized(9, largeBytes)
	s := open(t, dir, roomy)
	// An older table says that one file has the block, and a newer one that two do.
	pin(t, s, 1, shared)
	testkit.Check(t, s.Close())
	s = open(t, dir, roomy)
	pin(t, s, 2, shared)
	testkit.Check(t, s.Close())
	s = open(t, dir, roomy)
	tables, _ := filepath.Glob(filepath.Join(dir, "*.sst"))
	f, err := os.OpenFile(tables[len(tables)-1], os.O_WRONLY, 0)
	testkit.Check(t, err)
	_, err = f.WriteAt(make([]byte, 64), 0)
	testkit.Check(t, errors.Join(err, f.Close(), drop(s, 1)))
	s.large.emptyTrash(0)
	testkit.Check(t, errors.Join(reads(s, []blocks.Block{shared}), audit(s)))
	if s.Usage().Repairs != 1 {
		t.Errorf("%+v", s.Usage())
	}
}

func TestManyRowsCountAgainstTheQuota(t *testing.T) {
	s := open(t, t.TempDir(), Options{Capacity: 1 << 20})
	testkit.Check(t, add(s, Cache, 1))
	for i := range 24 {
		testkit.Check(t, s.Table("t").Write(Row{Key: fmt.Append(nil, i), Value: make([]byte, 1<<20)}))
	}
	if err := add(s, Pinned, 2); !errors.Is(err, ErrNoSpace) || holds(s, 1) {
		t.Errorf("got %v with %+v", err, s.Usage())
	}
}

func TestALostBlockThatReadsWellAgainCanBePutAgain(t *testing.T) {
	dir, block := t.TempDir(), sized(1, largeBytes)
	s := open(t, dir, roomy)
	pin(t, s, 1, block)
	path, away := blockFiles(dir)[0], filepath.Join(t.TempDir(), "away")
	testkit.Check(t, os.Rename(path, away))
	if v := verify(t, s); v.Lost != 1 {
		t.Fatalf("%+v", v)
	}
	testkit.Check(t, os.Rename(away, path))
	pin(t, s, 2, block)
	if isDamaged(s, 1) {
		t.Error("the first file is still damaged")
	}
	testkit.Check(t, errors.Join(reads(s, []blocks.Block{block}), audit(s)))
}

func TestNoMarkerStaysUnderAMountPoint(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, roomy)
	pin(t, s, 1, sized(1, 100))
	if files := testkit.Files(t, s.large.dir); len(files) > 0 {
		t.Fatalf("a folder that was never used has %q", files)
	}
	pin(t, s, 2, mixed(2)...)
	testkit.Check(t, s.Close())

	// As `mv large/* DISK` does, and then the disk is not mounted.
	entries, err := os.ReadDir(s.large.dir)
	testkit.Check(t, err)
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), ".") {
			testkit.Check(t, os.RemoveAll(s.large.path(e.Name())))
		}
	}
	if err := open(t, dir, roomy).Fault(); err == nil || !strings.Contains(err.Error(), "mount") {
		t.Errorf("got %v", err)
	}
}

func TestAMigrationThatIsKilledBeforeItsPacksAreConfirmedLeavesTheFolderMounted(t *testing.T) {
	s := open(t, t.TempDir(), roomy)
	block, keep := sized(1, 5000), func(_, _ []byte) {}
	u := s.newUpgrade(roomy)
	testkit.Check(t, errors.Join(u.Row(blockKey(block.Cid().Hash()), block.RawData(), 0, keep), u.Finish(keep)))
	s.large.expectsFiles.Store(true) // as the next start would, from the new journal
	testkit.Check(t, s.large.check())
}

func TestTheIndexIsCompactedWhileThePacksAreOutOfReach(t *testing.T) {
	s := open(t, t.TempDir(), roomy)
	pin(t, s, 1, mixed(1)...)
	pin(t, s, 2, mixed(2)...)
	testkit.Check(t, errors.Join(drop(s, 1), os.Rename(s.large.dir, filepath.Join(t.TempDir(), "away"))))
	err := s.maintain(t.Context(), backlog{1, 1})
	if tree, dead := s.maintenance.treeBytes.Load(), s.maintenance.deadBytes.Load(); err == nil || tree > 0 || dead == 0 {
		t.Errorf("got %v, with %d bytes to compact and %d to reclaim", err, tree, dead)
	}
}

func TestAStoreIsNeverUnmountedWhileItGetsItsFirstFile(t *testing.T) {
	for _, size := range []int{5000, largeBytes} {
		s := open(t, t.TempDir(), roomy)
		stored, fault := make(chan struct{}), make(chan error)
		go func() {
			for {
				select {
				case <-stored:
					fault <- nil
					return
				default:
				}
				if err := s.large.check(); err != nil {
					fault <- err
					return
				}
			}
		}()
		pin(t, s, 1, sized(1, size))
		close(stored)
		testkit.Check(t, <-fault)
	}
}
