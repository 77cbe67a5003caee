package copies

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
	"peerd/protocol/wire"
)

// tally is a count of one file's copies, this peer's included.
type tally struct {
	// expected copies exist or soon will, as far as anyone can tell.
	expected int
	// durable copies are whole on peers that answer.
	durable int
	// staying lists the holders of those that are not leaving.
	staying []peer.ID
	// unsettled copies are being taken or released, or are yet to be asked about.
	unsettled int
}

func (t *tally) add(id peer.ID, state wire.CopyState, away bool) {
	if state == none || state == damaged {
		return
	}
	t.expected++
	if away {
		return
	}
	if state == whole || state == leaving {
		t.durable++
	}
	if state == whole {
		t.staying = append(t.staying, id)
	} else {
		t.unsettled++
	}
}

func (m *Machine) tally(h *holding) (t tally) {
	t.add(m.self, m.state(h), false)
	for _, other := range h.others {
		if other.counted() {
			t.add(other.id, other.state, other.away())
		}
	}
	return t
}

// counted reports whether a holder is still counted on. A short absence is
// forgiven only to a peer that has something on its disk.
func (other holder) counted() bool {
	vanishedTaker := other.state == taking && other.away()
	return !other.gone && !vanishedTaker
}

// unreadable reports that a taker would find no source: the copy here is damaged or
// out of reach, and no holder that answers has, or may have, a whole one.
func (m *Machine) unreadable(h *holding) bool {
	mayBeWhole := func(other holder) bool { return other.mayBeWhole() && !other.away() }
	return m.state(h) == damaged && !slices.ContainsFunc(h.others, mayBeWhole)
}

func (other holder) mayBeWhole() bool {
	return other.state == whole || other.state == leaving || other.state == unasked
}

// rank is this peer's place among the holders whose copies stay.
func (m *Machine) rank(h *holding, t tally) int {
	// By the file, so that one holder repairs all the parts that lay on the same peers.
	return policy.HolderRank(h.owner().root.KeyString(), h.publisher, m.self, t.staying)
}

// Shortfall is a file held here of which fewer copies than were asked for are
// whole on peers that answer. Of a split file, it counts the part here that has the fewest.
type Shortfall struct {
	Root           cid.Cid
	Copies, Wanted int
}

// Shortfalls lists the files that are short of copies. It looks only at those that
// were short before or have changed since.
func (m *Machine) Shortfalls() (short []Shortfall) {
	places := map[cid.Cid]int{}
	for _, h := range m.maybeShort.list() {
		t, root := m.tally(h), h.owner().root
		place, listed := places[root]
		switch {
		case !h.short(t):
			m.maybeShort.remove(h)
		case !listed:
			places[root] = len(short)
			short = append(short, Shortfall{Root: root, Copies: t.durable, Wanted: h.wanted()})
		case h.isPart():
			short[place].Copies = min(short[place].Copies, t.durable)
		}
	}
	return short
}

// Short counts the files that are short of copies.
func (m *Machine) Short() int { return len(m.Shortfalls()) }

func (h *holding) short(t tally) bool {
	counted := h.mine && h.split == nil && !h.leased()
	return counted && t.durable < h.wanted()
}
