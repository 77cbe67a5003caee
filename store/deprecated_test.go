package store

import (
	"bytes"
	"errors"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestTheNamesOfRelease1StillReadAndRepairABlock(t *testing.T) {
	dir, original := t.TempDir(), sized(1, 1<<20)
	s := open(t, dir, Options{Capacity: 10 << 20})
	pin(t, s, 1, original)
	testkit.Check(t, testkit.Damage(dir, original.RawData()[100:132]))
	if _, err := s.Borrow(original.Cid()); !errors.Is(err, ErrDamaged) {
		t.Fatalf("got %v", err)
	}
	<-s.Damage()
	testkit.Check(t, s.Mend(original))
	b, err := s.Borrow(original.Cid())
	testkit.Check(t, err)
	if !bytes.Equal(b.RawData(), original.RawData()) {
		t.Error("the block came back with other bytes")
	}
}
