package copies

import (
	"cmp"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Standing is what a peer knows of one publisher's manifest for a file.
type Standing struct {
	// Known is false if it has no such manifest. Wanted is 0 for a withdrawal.
	Known  bool
	Wanted int
	// Signed is the time that the manifest's sequence number stands for.
	Signed time.Time
	// Split is set if the file is held in parts.
	Split bool
	// Copies counts those that may be whole, also on peers that are away. Of a split
	// file, it counts the part with the fewest among those that this peer knows of.
	Copies int
	// Unasked is set while a holder that may answer has yet to be heard, so that
	// this peer may be behind.
	Unasked bool
	// PublisherAnswers is set if the publisher is another peer, and is not away.
	PublisherAnswers bool
}

// Undated reports whether the manifest was numbered without a clock and after no
// other, as when it was signed under [Machine.Tentatively].
func (s Standing) Undated() bool { return s.Signed.Year() <= 1970 }

// Standing returns what this peer knows of a manifest, without asking any other. A
// publisher may have several for one file, and then the latest that stands is meant.
func (m *Machine) Standing(root cid.Cid, publisher peer.ID) Standing {
	manifests := slices.DeleteFunc(m.manifestsOf(root), func(h *holding) bool { return h.publisher != publisher })
	if len(manifests) == 0 {
		return Standing{}
	}
	h := slices.MaxFunc(manifests, func(a, b *holding) int {
		return cmp.Or(cmp.Compare(min(a.wanted(), 1), min(b.wanted(), 1)), cmp.Compare(a.terms.sequence, b.terms.sequence))
	})
	s := Standing{
		Known: true, Wanted: h.wanted(), Signed: time.UnixMilli(int64(h.terms.sequence)), Split: h.split != nil,
		Copies: m.possibleCopies(h), Unasked: h.namesUnmerged > 0,
	}
	for _, other := range h.others {
		if !other.away() {
			s.Unasked = s.Unasked || other.state == unasked
			s.PublisherAnswers = s.PublisherAnswers || other.id == publisher
		}
	}
	return s
}

func (m *Machine) possibleCopies(h *holding) (n int) {
	if h.split != nil {
		var counts []int
		for _, part := range h.split.parts {
			if m.follows(part) {
				counts = append(counts, m.possibleCopies(part))
			}
		}
		if len(counts) == 0 {
			return 0
		}
		return slices.Min(counts)
	}
	if own := m.state(h); own == whole || own == leaving {
		n++
	}
	for _, other := range h.others {
		if other.mayBeWhole() {
			n++
		}
	}
	return n
}

// Published reports whether this peer asks for copies of a file.
func (m *Machine) Published(root cid.Cid) bool { return len(m.publishedManifests(root)) > 0 }

// ownManifests lists the holdings of this peer's own manifests for a file. There is
// more than one if it has been put in parts, removed and put again.
func (m *Machine) ownManifests(root cid.Cid) []*holding {
	return slices.DeleteFunc(m.manifestsOf(root), func(h *holding) bool { return h.publisher != m.self })
}

// publishedManifests lists those of them that are not withdrawn.
func (m *Machine) publishedManifests(root cid.Cid) []*holding {
	return slices.DeleteFunc(m.ownManifests(root), (*holding).withdrawn)
}
