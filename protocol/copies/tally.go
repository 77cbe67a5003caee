package copies

import (
	"slices"
	"time"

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
	return policy.HolderRank(h.root.KeyString(), h.publisher, m.self, t.staying)
}

// Shortfall is a file held here of which fewer copies than were asked for are
// whole on peers that answer.
type Shortfall struct {
	Root           cid.Cid
	Copies, Wanted int
}

// Shortfalls lists the files that are short of copies. It looks only at those that
// were short before or have changed since.
func (m *Machine) Shortfalls() (short []Shortfall) {
	listed := map[cid.Cid]bool{}
	for _, h := range m.maybeShort.list() {
		t := m.tally(h)
		if !h.short(t) {
			m.maybeShort.remove(h)
		} else if !listed[h.root] {
			listed[h.root] = true
			short = append(short, Shortfall{Root: h.root, Copies: t.durable, Wanted: h.wanted()})
		}
	}
	return short
}

// Short counts the files that are short of copies.
func (m *Machine) Short() int { return len(m.Shortfalls()) }

func (h *holding) short(t tally) bool { return h.mine && t.durable < h.wanted() }

// Standing is what a peer knows of one publisher's manifest for a file.
type Standing struct {
	// Known is false if it has no such manifest. Wanted is 0 for a withdrawal.
	Known  bool
	Wanted int
	// Signed is the time that the manifest's sequence number stands for.
	Signed time.Time
	// Copies counts those that may be whole, also on peers that are away.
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

// Standing returns what this peer knows of a manifest, without asking any other.
func (m *Machine) Standing(root cid.Cid, publisher peer.ID) Standing {
	h := m.find(root, publisher)
	if h == nil {
		return Standing{}
	}
	s := Standing{Known: true, Wanted: h.wanted(), Signed: time.UnixMilli(int64(h.terms.sequence)), Unasked: h.namesUnmerged > 0}
	if own := m.state(h); own == whole || own == leaving {
		s.Copies++
	}
	for _, other := range h.others {
		if other.mayBeWhole() {
			s.Copies++
		}
		if !other.away() {
			s.Unasked = s.Unasked || other.state == unasked
			s.PublisherAnswers = s.PublisherAnswers || other.id == publisher
		}
	}
	return s
}

// Published reports whether this peer asks for copies of a file.
func (m *Machine) Published(root cid.Cid) bool {
	h := m.find(root, m.self)
	return h != nil && !h.withdrawn()
}
