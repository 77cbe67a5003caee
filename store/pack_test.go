package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	blocks "github.com/ipfs/go-block-format"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

// packful returns n blocks, of which four make a pack.
func packful(first, n int) (list []blocks.Block) {
	for seed := first; seed < first+n; seed++ {
		list = append(list, sized(seed, leastPackBytes/4+seed))
	}
	return list
}

func reads(s *Store, list []blocks.Block) error {
	for _, b := range list {
		if data, err := s.Block(b.Cid(), nil); err != nil || !bytes.Equal(data, b.RawData()) {
			return fmt.Errorf("block %s has %d other bytes: %w", b.Cid(), len(data), err)
		}
	}
	return nil
}

func packs(dir string) int {
	files, _ := filepath.Glob(filepath.Join(dir, "large", "*", "*"+packExt))
	return len(files)
}

func drop(s *Store, name int) error {
	return errors.Join(s.Release(rootFor(name), Pinned), s.Evict(rootFor(name)))
}

func TestAPackGoesWhenEnoughOfItIsDeadAndItsReadersDoNotNotice(t *testing.T) {
	dir, list := t.TempDir(), packful(0, 40)
	s := open(t, dir, Options{Capacity: 10 << 20})
	pin(t, s, 1, list...)
	pin(t, s, 2, list[1:]...)
	pin(t, s, 3, list[20:]...)
	testkit.Check(t, errors.Join(drop(s, 1), s.compactPacks(t.Context())))
	if packs(dir) != 1 {
		t.Fatalf("%d packs after one block of 40 has gone", packs(dir))
	}
	var reader sync.WaitGroup
	defer reader.Wait()
	reader.Go(func() {
		for range 50 {
			if err := reads(s, list[20:]); err != nil {
				t.Error(err)
			}
		}
	})
	testkit.Check(t, errors.Join(drop(s, 2), s.compactPacks(t.Context()), reads(s, list[20:]), audit(s)))
	live := s.Usage().Used - 20*blockOverhead
	testkit.Eventually(t, func() error {
		if packs(dir) != 1 || s.packedBytes() != live {
			return fmt.Errorf("%d packs have %d bytes, of which %d are live", packs(dir), s.packedBytes(), live)
		}
		return nil
	})
}

func TestDamageInAPackCostsOnlyThatBlock(t *testing.T) {
	dir, list := t.TempDir(), packful(0, 8)
	s := open(t, dir, Options{Capacity: 10 << 20})
	pin(t, s, 1, list...)
	pin(t, s, 2, list[4:]...)
	testkit.Check(t, errors.Join(testkit.Damage(dir, list[4].RawData()[:32]), drop(s, 1), s.compactPacks(t.Context())))
	<-s.Damage()
	if lost := s.Lost()[rootFor(2)]; len(lost) != 1 || lost[0] != list[4].Cid() {
		t.Fatalf("lost %v", lost)
	}
	testkit.Check(t, errors.Join(s.RepairBlock(list[4]), reads(s, list[4:]), audit(s)))
}

func TestFilesThatSharePacksStayWholeAndWasteLittle(t *testing.T) {
	t.Parallel()
	all := packful(0, 24)
	testkit.Property(t, 10, func(rt *rapid.T) {
		dir, opts, files := t.TempDir(), Options{Capacity: 10 << 20}, map[int][]blocks.Block{}
		s := open(t, dir, opts)
		defer func() { s.Close() }()
		rt.Repeat(map[string]func(*rapid.T){
			"put or remove": func(rt *rapid.T) {
				if name := rapid.IntRange(0, 3).Draw(rt, "name"); files[name] != nil {
					testkit.Check(t, drop(s, name))
					delete(files, name)
				} else {
					files[name] = rapid.SliceOfN(rapid.SampledFrom(all), 6, 16).Draw(rt, "blocks")
					pin(t, s, name, files[name]...)
				}
			},
			"compact": func(rt *rapid.T) {
				testkit.Check(t, s.compactPacks(t.Context()))
				if float64(s.packedBytes())*(1-deadShare) > float64(s.Usage().Used) {
					rt.Fatalf("packs take %d bytes, and %d are used", s.packedBytes(), s.Usage().Used)
				}
			},
			"restart": func(*rapid.T) {
				testkit.Check(t, s.Close())
				s = open(t, dir, opts)
			},
			"": func(rt *rapid.T) {
				if err := errors.Join(audit(s), reads(s, slices.Concat(slices.Collect(maps.Values(files))...))); err != nil {
					rt.Fatal(err)
				}
			},
		})
	})
}
