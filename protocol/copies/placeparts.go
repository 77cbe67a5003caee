package copies

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
	"peerd/protocol/wire"
)

// This file has what sets the placement of a part apart from that of a whole file.
// A part goes first to peers that have its blocks, and then to those that have other
// parts of its file. Scattered at random, a large file would be lost to any few failures.

// holdersOfSamePart lists the peers that hold a part for the sake of another file,
// another version, or a put that was interrupted.
func (m *Machine) holdersOfSamePart(h *holding) (ids []peer.ID) {
	for _, same := range slices.Backward(m.holdings[h.root]) { // the latest first
		if same != h {
			ids = append(ids, m.holdersOf(same)...)
		}
	}
	if h.publisher != m.self { // only a publisher offers a part to itself
		ids = slices.DeleteFunc(ids, func(id peer.ID) bool { return id == m.self })
	}
	return ids
}

// holdersOf lists the peers that keep a copy or soon will, and that could take a part.
func (m *Machine) holdersOf(h *holding) (ids []peer.ID) {
	if own := m.state(h); own == whole || own == taking {
		ids = append(ids, m.self)
	}
	for _, other := range h.others {
		keeps := other.state == whole || other.state == taking || other.state == unasked
		knowsParts := h.isPart() || other.knowsParts
		if keeps && knowsParts && !other.away() {
			ids = append(ids, other.id)
		}
	}
	return ids
}

// noteOffered puts some peers in front of those that were offered parts before.
func (s *split) noteOffered(ids []peer.ID) {
	earlier := slices.DeleteFunc(s.recent, func(id peer.ID) bool { return slices.Contains(ids, id) })
	s.recent = slices.Concat(ids, earlier)
	s.recent = s.recent[:min(len(s.recent), wire.MaxCopies)]
}

// preferred lists the peers with which a part would stay among its file's other parts.
func (p *placement) preferred() []peer.ID {
	file := p.h.file
	ids := slices.Clone(file.split.recent)
	for _, sharer := range file.sources() {
		if !slices.Contains(ids, sharer) {
			ids = append(ids, sharer)
		}
	}
	ids = slices.DeleteFunc(ids, p.involves)
	// The rest of a sample is other peers, or there would be none to compare these with.
	return ids[:min(len(ids), max(sampleSize/2, p.h.wanted()))]
}

// peersForPart lists the peers that may take a part, in the order in which they are sampled.
func (p *placement) peersForPart() []peer.ID {
	m := p.m
	others := m.shuffledPeers()
	if p.h.publisher == m.self {
		others = slices.Insert(others, m.env.Rand.IntN(len(others)+1), m.self)
	}
	if !p.h.leased() {
		policy.SortForFile(p.h.file.split.id, others)
	}
	preferred := p.preferred()
	return append(preferred, slices.DeleteFunc(others, func(id peer.ID) bool { return slices.Contains(preferred, id) })...)
}

// orderForPart puts the peers of a sample that have answered in the order in which they are offered a part.
//
// A put goes on to the emptiest peers when those that it prefers fill up. A repair goes on
// in an order that follows from the file. So its holders agree without a message, and the
// repairs of many files do not all fall on the one peer that is emptiest.
func (p *placement) orderForPart(sample []peer.ID, answered []candidate, missing int) []candidate {
	m := p.m
	// Other parts may have been offered while the sample was asked, to the peers of other
	// samples. Without those, each of a put's first parts would begin a set of its own.
	preferred := p.preferred()
	ids := slices.Clone(preferred)
	for _, id := range sample {
		if !slices.Contains(preferred, id) {
			ids = append(ids, id)
		}
	}
	var candidates []candidate
	var rooms []policy.Room
	inOrder := 0
	for _, id := range ids {
		r := m.rooms[id]
		hasAnswered := slices.ContainsFunc(answered, func(c candidate) bool { return c.id == id })
		if !hasAnswered && !m.answeredLately(id) || !r.knowsParts {
			continue
		}
		candidates = append(candidates, candidate{id, r.Room})
		rooms = append(rooms, r.Room)
		if slices.Contains(preferred, id) || !p.h.leased() {
			inOrder++
		}
	}
	var ordered []candidate
	for _, i := range policy.OrderForPart(rooms, inOrder, p.h.size(), missing, m.env.Rand) {
		ordered = append(ordered, candidates[i])
	}
	return ordered
}
