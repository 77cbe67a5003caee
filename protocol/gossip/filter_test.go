package gossip

import (
	"bytes"
	"maps"
	"slices"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

func TestAFilterStopsGrowingAtItsLimit(t *testing.T) {
	var f filter
	for mark := uint32(0); mark < 2*wire.MaxFilterSize; {
		part := make([]uint32, wire.MaxFilterChanges-1)
		for i := range part {
			part[i], mark = mark, mark+1
		}
		f.apply(&wire.Filter{Added: part})
	}
	if len(f.marks) != wire.MaxFilterSize {
		t.Errorf("it has %d fingerprints", len(f.marks))
	}
}

// FuzzFilter checks a filter against a plain set. Each 9 bytes are one change.
func FuzzFilter(f *testing.F) {
	for seed := range uint64(20) {
		f.Add(testkit.Bytes(seed, 900))
	}
	ascending := func(raw []byte) (marks []uint32) {
		raw = bytes.Clone(raw)
		slices.Sort(raw)
		for _, b := range slices.Compact(raw) {
			marks = append(marks, uint32(b)*6) // so that some share a bit of the sketch
		}
		return marks
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		var got filter
		want := map[uint32]bool{}
		for ; len(script) >= 9; script = script[9:] {
			change := &wire.Filter{Fresh: script[0] < 4, Added: ascending(script[1:5]), Removed: ascending(script[5:9])}
			if got.apply(change); change.GetFresh() {
				clear(want)
			}
			for _, mark := range change.GetRemoved() {
				delete(want, mark)
			}
			for _, mark := range change.GetAdded() {
				want[mark] = true
			}
			for mark := range want {
				if word, bit := sketchBit(mark); got.sketch[word]&bit == 0 {
					t.Fatalf("the sketch hides %d", mark)
				}
			}
			if !slices.Equal(got.marks, slices.Sorted(maps.Keys(want))) {
				t.Fatalf("after %v it has %v", change, got.marks)
			}
		}
	})
}
