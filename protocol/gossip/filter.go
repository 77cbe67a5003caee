package gossip

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"peerd/protocol"
	"peerd/protocol/wire"
)

func fingerprint(key protocol.Key) uint32 { return uint32(xxhash.Sum64String(string(key))) }

// Matches returns the indexes of the neighbours that seem to hold a file. It
// finds none before [Gossip.WantFilters].
func (g *Gossip) Matches(key protocol.Key) (indexes []int) {
	mark := fingerprint(key)
	word, bit := sketchBit(mark)
	for i := range g.filters {
		if f := &g.filters[i]; f.sketch[word]&bit != 0 && f.has(mark) {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// filter is the set of the fingerprints of one neighbour's files.
type filter struct {
	marks []uint32 // ascending; at most wire.MaxFilterSize
	// sketch has a bit set for each of marks, and maybe more. It lets a hub
	// rule out most neighbours without a cache miss for each.
	sketch [sketchBits / 64]uint64
}

const sketchBits = 256

func sketchBit(mark uint32) (word uint32, bit uint64) {
	return mark % sketchBits / 64, 1 << (mark % 64)
}

func (f *filter) has(mark uint32) bool {
	_, found := slices.BinarySearch(f.marks, mark)
	return found
}

// apply takes time linear in the sizes of the filter and the change.
func (f *filter) apply(change *wire.Filter) {
	if change.GetFresh() {
		*f = filter{}
	}
	f.remove(change.GetRemoved())
	f.add(change.GetAdded())
}

func (f *filter) remove(gone []uint32) {
	if len(gone) == 0 {
		return
	}
	kept := f.marks[:0]
	clear(f.sketch[:])
	for _, mark := range f.marks {
		for len(gone) > 0 && gone[0] < mark {
			gone = gone[1:]
		}
		if len(gone) == 0 || gone[0] != mark {
			kept = append(kept, mark)
			f.draw(mark)
		}
	}
	f.marks = kept
}

func (f *filter) add(added []uint32) {
	added = slices.DeleteFunc(slices.Clone(added), f.has)
	added = added[:min(len(added), wire.MaxFilterSize-len(f.marks))]
	end := len(f.marks) // of the old marks that have not moved yet
	f.marks = append(f.marks, added...)
	for i, mark := range slices.Backward(added) {
		at, _ := slices.BinarySearch(f.marks[:end], mark)
		copy(f.marks[at+i+1:], f.marks[at:end])
		f.marks[at+i], end = mark, at
		f.draw(mark)
	}
}

func (f *filter) draw(mark uint32) {
	word, bit := sketchBit(mark)
	f.sketch[word] |= bit
}
