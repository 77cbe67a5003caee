package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

const unit = 4096 + blockOverhead

func sized(seed, size int) blocks.Block {
	data := testkit.Bytes(uint64(seed), size)
	hash, _ := multihash.Sum(data, multihash.SHA2_256, -1)
	b, _ := blocks.NewBlockWithCid(data, cid.NewCidV1(cid.Raw, hash))
	return b
}

func block(seed int) blocks.Block { return sized(seed, 4096) }

// rootFor names the file made of the given blocks.
func rootFor(seeds ...int) cid.Cid {
	hash, _ := multihash.Sum(fmt.Append(nil, seeds), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.DagProtobuf, hash)
}

func open(t *testing.T, dir string, opts Options) *Store {
	t.Helper()
	s, err := Open(dir, opts)
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, s.Close()) })
	return s
}

// add stores a file of 4 KiB blocks: pinned as a put does, cache as a get does.
func add(s *Store, kind Kind, seeds ...int) (err error) {
	var w *Writer
	if kind == Pinned {
		w = s.Stage(0)
	} else {
		w, err = s.Download(rootFor(seeds...), int64(4096*len(seeds)), kind)
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	for _, seed := range seeds {
		if err := w.Put(block(seed)); err != nil {
			return err
		}
	}
	return w.Commit(File{Root: rootFor(seeds...)})
}

func holds(s *Store, seeds ...int) bool {
	_, ok := s.File(rootFor(seeds...))
	return ok
}

// audit recounts from the keys what the store keeps running totals of.
func audit(s *Store) error {
	members, counts, stored := map[string]uint32{}, map[string]uint32{}, map[string]bool{}
	var used int64
	err := s.scan(nil, nil, func(key, value []byte) bool {
		switch key[0] {
		case memberPrefix:
			members[string(key[9:])]++
		case blockPrefix, pointerPrefix, lostPrefix:
			stored[string(key[1:])] = true
		case refsPrefix:
			r, _ := decodeRefs(value)
			counts[string(key[1:])], used = r.count, used+r.charge()
		}
		return true
	})
	for hash, count := range counts {
		if members[hash] != count || !stored[hash] {
			return fmt.Errorf("block %x: count %d, %d members, stored %v", hash, count, members[hash], stored[hash])
		}
	}
	if err := auditKept(s); err != nil {
		return err
	}
	s.mu.Lock()
	charged := s.used
	s.mu.Unlock()
	if len(stored) != len(counts) || len(members) != len(counts) || used != charged || s.promised != 0 {
		return fmt.Errorf("%d blocks, %d counts, %d members; %d bytes counted, %d used, %d promised",
			len(stored), len(counts), len(members), used, s.Usage().Used, s.promised)
	}
	return err
}

func TestFilesShareBlocks(t *testing.T) {
	s := open(t, t.TempDir(), Options{Capacity: 4 * unit})
	testkit.Check(t, add(s, Cache, 1, 2))
	testkit.Check(t, add(s, Pinned, 2, 3, 3))
	testkit.Check(t, add(s, Pinned, 2, 3, 3))
	if used := s.Usage().Used; used != 3*unit {
		t.Errorf("three distinct blocks use %d bytes, want %d", used, 3*unit)
	}
	testkit.Check(t, add(s, Pinned, 4, 5))
	if _, err := s.Block(block(1).Cid(), nil); holds(s, 1, 2) || !errors.Is(err, ErrNotFound) {
		t.Errorf("the cached file was not evicted: %v", err)
	}
	if data, err := s.Block(block(2).Cid(), nil); err != nil || !bytes.Equal(data, block(2).RawData()) {
		t.Errorf("the shared block went with it: %v", err)
	}
	testkit.Check(t, audit(s))
}

func TestEvictionOrderSurvivesARestart(t *testing.T) {
	for order, victim := range map[Eviction]int{FIFO: 1, LRU: 2} {
		dir, opts := t.TempDir(), Options{Capacity: 3 * unit, Eviction: order}
		s := open(t, dir, opts)
		for seed := 1; seed <= 3; seed++ {
			testkit.Check(t, add(s, Cache, seed))
		}
		s.Touch(rootFor(1))
		testkit.Check(t, s.Close())
		s = open(t, dir, opts)
		testkit.Check(t, add(s, Cache, 4))
		for seed := 1; seed <= 4; seed++ {
			if holds(s, seed) == (seed == victim) {
				t.Errorf("%s: file %d held: %v", order, seed, holds(s, seed))
			}
		}
	}
}

func TestEvictionHeedsUsesAndReleasesBetweenTwoEvictions(t *testing.T) {
	s := open(t, t.TempDir(), Options{Capacity: 40 * unit})
	testkit.Check(t, add(s, Pinned, 0))
	for seed := 1; seed <= 40; seed++ {
		testkit.Check(t, add(s, Cache, seed))
	}
	s.Touch(rootFor(2))
	testkit.Check(t, errors.Join(add(s, Cache, 41), s.Release(rootFor(0), Pinned), add(s, Cache, 42)))
	for seed := range 43 {
		if evicted := seed == 0 || seed == 1 || seed == 3; holds(s, seed) == evicted {
			t.Errorf("file %d held: %v", seed, holds(s, seed))
		}
	}
}

func TestAPutThatCannotFitLeavesNothing(t *testing.T) {
	s := open(t, t.TempDir(), Options{Capacity: 500 * unit})
	testkit.Check(t, add(s, Pinned, 1))
	testkit.Check(t, add(s, Cache, 2))
	w := s.Stage(1000 * 4096)
	var err error
	for seed := 0; seed < 1000 && err == nil; seed++ {
		err = w.Put(block(seed))
	}
	if err == nil {
		err = w.Commit(File{Root: rootFor(0)})
	}
	testkit.Check(t, w.Close())
	if !errors.Is(err, ErrNoSpace) || s.Usage().Used != 2*unit || !holds(s, 1) || !holds(s, 2) {
		t.Errorf("got %v, %+v and files %v", err, s.Usage(), s.Files())
	}
	testkit.Check(t, audit(s))
}

func TestAPutTakesTheRoomOfADownload(t *testing.T) {
	s := open(t, t.TempDir(), Options{Capacity: 2 * unit})
	w, err := s.Download(rootFor(1), 4096, Cache)
	testkit.Check(t, err)
	testkit.Check(t, errors.Join(w.Put(block(1)), w.flush()))
	testkit.Check(t, add(s, Pinned, 2, 3))
	if err := w.Commit(File{Root: rootFor(1)}); !errors.Is(err, ErrNoSpace) || holds(s, 1) {
		t.Errorf("the evicted download committed: %v", err)
	}
	testkit.Check(t, errors.Join(w.Close(), audit(s)))
}

func TestARestartKeepsDownloadsAndDropsPuts(t *testing.T) {
	dir, opts := t.TempDir(), Options{Capacity: 100 * unit}
	s := open(t, dir, opts)
	download, err := s.Download(rootFor(1, 2), 8192, Cache)
	testkit.Check(t, err)
	put := s.Stage(0)
	testkit.Check(t, errors.Join(download.Put(block(1)), download.flush(), put.Put(block(3)), put.flush()))
	testkit.Check(t, s.Close()) // neither writer has ended, as in a crash

	s = open(t, dir, opts)
	_, kept := s.Block(block(1).Cid(), nil)
	_, dropped := s.Block(block(3).Cid(), nil)
	if kept != nil || !errors.Is(dropped, ErrNotFound) || len(s.Files()) != 0 {
		t.Errorf("the download's block: %v; the put's: %v; files: %v", kept, dropped, s.Files())
	}
	testkit.Check(t, add(s, Pinned, 1, 2))
	if len(s.byID) != 1 {
		t.Errorf("%d entries remain for one file", len(s.byID))
	}
	testkit.Check(t, audit(s))
}

func TestAnEmptyLogFileDoesNotStopTheStore(t *testing.T) {
	dir, opts := t.TempDir(), Options{Capacity: unit}
	s := open(t, dir, opts)
	testkit.Check(t, errors.Join(add(s, Pinned, 1), s.Close()))
	for _, name := range []string{"00007.mem", "000007.vlog"} {
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	if !holds(open(t, dir, opts), 1) {
		t.Error("the file is gone")
	}
}

func TestEvictedDataGivesItsSpaceBackUnasked(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := open(t, dir, Options{Capacity: 64 << 20})
	testkit.Check(t, add(s, Pinned, 1))
	w, err := s.Download(rootFor(0), 28<<20, Cache)
	testkit.Check(t, err)
	for seed := range 14 {
		testkit.Check(t, w.Put(sized(seed, 1<<20)))
	}
	for seed := range 14 * 8 {
		testkit.Check(t, w.Put(sized(seed, 128<<10)))
	}
	testkit.Check(t, errors.Join(w.Commit(File{Root: rootFor(0)}), w.Close()))
	before := testkit.Allocated(dir)
	testkit.Check(t, s.SetCapacity(1<<20))
	testkit.Eventually(t, func() error {
		if now := testkit.Allocated(dir); now > 4<<20 || before < 28<<20 {
			return fmt.Errorf("%d bytes were allocated, and %d still are", before, now)
		}
		return nil
	})
	if _, err := s.Block(block(1).Cid(), nil); err != nil {
		t.Errorf("the pinned block: %v", err)
	}
}

func TestAnySeriesOfOperationsKeepsTheInvariants(t *testing.T) {
	t.Parallel()
	testkit.Property(t, 25, func(rt *rapid.T) {
		dir, opts := t.TempDir(), Options{Capacity: 8 * unit}
		s := open(t, dir, opts)
		defer func() { s.Close() }()
		files, pinned := map[cid.Cid][]int{}, map[cid.Cid]bool{}
		draw := func(rt *rapid.T) []int { return rapid.SliceOfN(rapid.IntRange(0, 12), 1, 3).Draw(rt, "blocks") }
		must := func(err error) {
			if err != nil {
				rt.Fatal(err)
			}
		}
		rt.Repeat(map[string]func(*rapid.T){
			"add": func(rt *rapid.T) {
				seeds, kind := draw(rt), rapid.SampledFrom([]Kind{Pinned, Cache, Cache}).Draw(rt, "kind")
				need := slices.Clone(seeds)
				for root := range pinned {
					need = append(need, files[root]...)
				}
				slices.Sort(need)
				files[rootFor(seeds...)] = seeds
				if err := add(s, kind, seeds...); !errors.Is(err, ErrNoSpace) {
					must(err)
					if kind == Pinned {
						pinned[rootFor(seeds...)] = true
					}
				} else if kind == Pinned && len(slices.Compact(need)) <= 8 {
					rt.Fatalf("refused a put that fits: %v", err)
				}
			},
			"unpin": func(rt *rapid.T) {
				if all := s.Files(); len(all) > 0 {
					root := rapid.SampledFrom(all).Draw(rt, "file").Root
					must(s.Release(root, Pinned))
					delete(pinned, root)
				}
			},
			"abandon": func(rt *rapid.T) {
				seeds := draw(rt)
				if w, err := s.Download(rootFor(seeds...), int64(4096*len(seeds)), Cache); err == nil {
					must(errors.Join(w.Put(block(seeds[0])), w.Close()))
				}
			},
			"restart": func(*rapid.T) {
				must(s.Close())
				s = open(t, dir, opts)
			},
			"": func(rt *rapid.T) {
				must(audit(s))
				if u := s.Usage(); u.Used > u.Capacity || s.Count(Pinned) != len(pinned) {
					rt.Fatalf("%+v with %d of %d pins", u, s.Count(Pinned), len(pinned))
				}
				for _, f := range s.Files() {
					for _, seed := range files[f.Root] {
						_, err := s.Block(block(seed).Cid(), nil)
						must(err)
					}
				}
			},
		})
	})
}
