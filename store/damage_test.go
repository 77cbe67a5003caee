package store

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	blocks "github.com/ipfs/go-block-format"

	"peerd/internal/lab/testkit"
)

func pin(t *testing.T, s *Store, name int, list ...blocks.Block) {
	t.Helper()
	w := s.Stage(0)
	for _, b := range list {
		testkit.Check(t, w.Put(b))
	}
	testkit.Check(t, errors.Join(w.Commit(File{Root: rootFor(name)}), w.Close()))
}

func isDamaged(s *Store, name int) bool {
	f, _ := s.File(rootFor(name))
	return f.Damaged
}

func TestADamagedBlockIsLostUntilItIsStoredAgain(t *testing.T) {
	for _, size := range []int{4096, largeBytes + 1, 1 << 20} {
		for _, how := range []string{"put", "repair"} {
			t.Run(fmt.Sprint(size, how), func(t *testing.T) {
				dir, opts, bad := t.TempDir(), Options{Capacity: 10 << 20}, sized(1, size)
				s := open(t, dir, opts)
				pin(t, s, 1, bad, block(2))
				pin(t, s, 2, block(2))
				pin(t, s, 3, bad)
				testkit.Check(t, testkit.Damage(dir, bad.RawData()[100:132]))
				if _, err := s.Block(bad.Cid(), nil); !errors.Is(err, ErrDamaged) {
					t.Fatalf("got %v", err)
				}
				<-s.Damage()
				testkit.Check(t, s.Close())

				s = open(t, dir, opts)
				if lost := s.Lost(); !isDamaged(s, 1) || isDamaged(s, 2) || len(lost) != 2 || !slices.Contains(lost[rootFor(3)], bad.Cid()) {
					t.Fatalf("files %+v, lost %v", s.Files(), lost)
				}
				if how == "put" {
					pin(t, s, 4, bad)
				} else {
					testkit.Check(t, s.RepairBlock(bad))
				}
				if data, err := s.Block(bad.Cid(), nil); err != nil || !bytes.Equal(data, bad.RawData()) || isDamaged(s, 1) || isDamaged(s, 3) {
					t.Errorf("afterwards: %v, %+v", err, s.Files())
				}
				testkit.Check(t, errors.Join(audit(s), s.Close()))
				if lost := open(t, dir, opts).Lost(); len(lost) > 0 {
					t.Errorf("after a restart, lost: %v", lost)
				}
			})
		}
	}
}

func TestVerifyFindsEveryDamagedBlockInExactlyOneRange(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{Capacity: 10 << 20})
	list := []blocks.Block{sized(0, 1<<20)}
	for seed := range 2 * batchBlocks {
		list = append(list, block(seed+1))
	}
	pin(t, s, 1, list...)
	gone, _ := filepath.Glob(filepath.Join(dir, "large", "*", "*-*"))
	testkit.Check(t, errors.Join(os.Remove(gone[0]), testkit.Damage(dir, list[7].RawData()[:32])))
	low, lowErr := s.Verify(t.Context(), 0, 1<<29, nil)
	high, highErr := s.Verify(t.Context(), 1<<29+1, math.MaxUint32, nil)
	testkit.Check(t, errors.Join(lowErr, highErr))
	if low.Blocks == 0 || low.Blocks+high.Blocks != int64(len(list)) || low.Lost+high.Lost != 2 || s.Usage().Dropped != 2 {
		t.Errorf("%+v and %+v of %d blocks; %+v", low, high, len(list), s.Usage())
	}
	testkit.Check(t, errors.Join(s.Release(rootFor(1), Pinned), s.Evict(rootFor(1)), audit(s)))
	if len(s.lost) > 0 || s.Usage().Used > 0 {
		t.Errorf("the removed file left %v and %+v", s.lost, s.Usage())
	}
}

func TestAStartSweepsAwayTheFilesOfBatchesThatNeverCommitted(t *testing.T) {
	dir, opts, kept, orphan := t.TempDir(), Options{Capacity: 10 << 20}, sized(1, 1<<20), sized(2, 1<<20)
	s := open(t, dir, opts)
	pin(t, s, 1, append(packful(10, 4), kept)...)
	testkit.Check(t, s.prepare(&batch{blocks: append(packful(20, 4), orphan), files: map[string]pointer{}}))
	twin := s.large.place(kept.RawData()).name(kept.Cid().Hash())
	testkit.Check(t, errors.Join(s.large.createAll(map[string][][]byte{twin: {kept.RawData()}}), s.Close()))
	s = open(t, dir, opts)
	testkit.Eventually(t, func() error {
		if files, _ := filepath.Glob(filepath.Join(dir, "large", "*", "*")); len(files) != 2 {
			return fmt.Errorf("files: %v", files)
		}
		return nil
	})
	testkit.Check(t, reads(s, append(packful(10, 4), kept)))
}

func TestATableKeepsItsOrderAndItsOwnRows(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	var rows []Row
	for i := range 3000 {
		rows = append(rows, Row{Key: fmt.Appendf(nil, "%04d", 2999-i), Value: testkit.Bytes(1, 900)})
	}
	testkit.Check(t, s.Table("a").Write(append(rows, Row{Key: []byte("2998")})...))
	testkit.Check(t, errors.Join(s.Table("ab").Write(Row{Key: []byte("9"), Value: []byte{}}), s.Close()))
	table := open(t, dir, Options{}).Table("a")
	var keys []string
	testkit.Check(t, table.Scan([]byte("2996"), func(r Row) bool {
		keys = append(keys, string(r.Key))
		return true
	}))
	_, err := table.Get([]byte("2998"))
	if first, _ := table.Get([]byte("0000")); !slices.Equal(keys, []string{"2996", "2997", "2999"}) || !errors.Is(err, ErrNotFound) || len(first) != 900 {
		t.Errorf("keys %q; the deleted row: %v; the first has %d bytes", keys, err, len(first))
	}
}
