package store

import (
	"errors"
	"testing"

	"github.com/ipfs/go-cid"

	"peerd/internal/lab/testkit"
)

func TestLinkedBlocksTakeNoRoomAndOutliveTheFileThatBroughtThem(t *testing.T) {
	s := open(t, t.TempDir(), Options{Capacity: 1 << 20})
	testkit.Check(t, add(s, Cache, 1, 2, 3))
	used := s.Usage().Used
	w, err := s.Download(rootFor(1, 2), 2*4096, Copy)
	testkit.Check(t, err)
	if err := w.Link([]cid.Cid{block(1).Cid(), block(4).Cid()}); !errors.Is(err, ErrNotFound) {
		t.Errorf("a link to an absent block gave %v", err)
	}
	testkit.Check(t, w.Link([]cid.Cid{block(1).Cid(), block(2).Cid(), block(1).Cid()}))
	testkit.Check(t, errors.Join(w.Commit(File{Root: rootFor(1, 2)}), w.Close()))
	if now := s.Usage().Used; now != used {
		t.Errorf("%d bytes were used, and now %d", used, now)
	}
	testkit.Check(t, s.Evict(rootFor(1, 2, 3)))
	for seed, want := range map[int]error{1: nil, 2: nil, 3: ErrNotFound} {
		if _, err := s.Block(block(seed).Cid(), nil); !errors.Is(err, want) {
			t.Errorf("block %d: %v", seed, err)
		}
	}
	testkit.Check(t, audit(s))
}

func TestAWriterThatRunsOutOfRoomSaysWhichBlocksItHasStored(t *testing.T) {
	s := open(t, t.TempDir(), Options{Capacity: 5 * batchBlocks * 4096 / 2})
	w := s.Stage(0)
	defer w.Close()
	var err error
	for seed := 0; err == nil; seed++ {
		err = w.Put(block(seed))
	}
	if !errors.Is(err, ErrNoSpace) || !errors.Is(w.Flush(), ErrNoSpace) || w.Stored() < batchBlocks {
		t.Fatalf("%d blocks are stored after %v", w.Stored(), err)
	}
	for seed := range w.Stored() {
		_, err := s.Block(block(seed).Cid(), nil)
		testkit.Check(t, err)
	}
}
