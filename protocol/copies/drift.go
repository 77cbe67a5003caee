package copies

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
)

const (
	// A peer that has moved nothing compares itself with driftSample others every driftEvery.
	driftEvery  = 10 * time.Second
	driftSample = 4
	// searchWindow bounds the holdings that one search looks at, so that a peer
	// with very many is as cheap at rest as one with few.
	searchWindow = 1024
)

// search returns a holding that matches, or nil. It goes on from where the last
// search stopped, so all holdings have their turn.
func (m *Machine) search(matches func(*holding) bool) *holding {
	for range min(m.all.len(), searchWindow) {
		h := m.all.takeOldest()
		m.all.add(h)
		if matches(h) {
			return h
		}
	}
	return nil
}

// driftRound moves at most one copy to an emptier peer, and sets the time of the next round.
func (m *Machine) driftRound() {
	if !m.running {
		return
	}
	m.findStrays(func() {
		m.driftOne(func(rest time.Duration) { m.setAlarm(&m.drift, m.now().Add(rest)) })
	})
}

func (m *Machine) driftOne(done func(rest time.Duration)) {
	emptiest := policy.Room{Capacity: 1}
	if m.departing || !m.ownRoom().DriftsTo(emptiest) {
		done(driftEvery)
		return
	}
	ids := m.shuffledPeers()
	m.compareRooms(new(operation), ids[:min(len(ids), driftSample)], 0, driftSample, func(best []candidate) {
		moving, to := m.pickMove(best)
		if moving == nil {
			done(driftEvery)
			return
		}
		m.moveAll(moving, to, done)
	})
}

// movingWith returns what moves to a peer together with a holding, or nil if that cannot.
// A peer's parts of one file move all or none, since each new set of holders is another way to lose it.
func (m *Machine) movingWith(h *holding, to peer.ID) []*holding {
	if !h.isPart() {
		return []*holding{h}
	}
	moving := slices.DeleteFunc(h.file.ownParts(), func(part *holding) bool { return part.other(to) != nil })
	if slices.ContainsFunc(moving, func(part *holding) bool { return !m.movable(part) }) {
		return nil
	}
	return moving
}

// movingSize is the most that moves together with a holding.
func (h *holding) movingSize() int64 {
	if h.isPart() {
		return h.file.split.mineBytes
	}
	return h.size()
}

// moveAll moves copies to a peer one by one, with a rest after each.
func (m *Machine) moveAll(moving []*holding, to peer.ID, done func(rest time.Duration)) {
	h := moving[0]
	overshot := m.rooms[to].DriftsTo(m.ownRoom()) // others may move copies there too
	stillFits := m.movable(h) && h.other(to) == nil
	if m.departing || overshot || !stillFits {
		done(driftEvery)
		return
	}
	h.busy = true
	m.move(h, to, func(moved bool) {
		m.free(h)
		if !moved {
			// Two holders that offer one copy to one peer fail together, and must not try again together.
			done(driftEvery + time.Duration(m.env.Rand.Int64N(int64(driftEvery))))
			return
		}
		m.cfg.Did("moved")
		rest := time.Duration(policy.DriftRest(h.size()) * float64(time.Second))
		if len(moving) == 1 {
			done(rest)
			return
		}
		m.after(rest, func() { m.moveAll(moving[1:], to, done) })
	})
}

// pickMove returns what to move to one of some peers, the emptiest first, or nil.
func (m *Machine) pickMove(best []candidate) (moving []*holding, _ peer.ID) {
	own := m.ownRoom()
	for _, to := range best {
		if !own.DriftsTo(to.Room) {
			break
		}
		tried := map[*holding]bool{}
		m.search(func(h *holding) bool {
			mayHold := h.other(to.id) == nil && (!h.isPart() || m.rooms[to.id].knowsParts)
			evensOut := mayHold && own.MovesTo(to.Room, h.movingSize())
			if evensOut && !tried[h.owner()] && m.movable(h) {
				tried[h.owner()] = true
				moving = m.movingWith(h, to.id)
			}
			sheds := moving == nil && h.isPart() && own.ShedsSingleParts()
			if sheds && mayHold && own.MovesTo(to.Room, h.size()) && m.movable(h) {
				moving = []*holding{h}
			}
			return moving != nil
		})
		if moving != nil {
			return moving, to.id
		}
	}
	return nil, ""
}

// movable reports whether a file is at rest, and moving it would free its room here.
func (m *Machine) movable(h *holding) bool {
	if h.busy || h.split != nil || h.leased() || m.state(h) != whole {
		return false
	}
	keptAnyway := len(m.holdings[h.root]) > 1 || m.cfg.Storage.File(h.owner().root).Pinned
	if keptAnyway {
		return false
	}
	t := m.tally(h)
	return t.unsettled == 0 && len(t.staying) == h.wanted()
}

// move has a peer take a copy, and then releases this one as surplus. The copy is
// marked as leaving from the start, or another holder would release its own instead.
func (m *Machine) move(h *holding, to peer.ID, done func(moved bool)) {
	unmark := m.markLeaving(h)
	ended := func() bool {
		taker := h.other(to)
		return taker == nil || taker.state != taking || taker.away()
	}
	m.newPlacement(new(operation), h, false).offerTo([]peer.ID{to}, needsRoom, func(int) {
		m.await(h.takeTimeout(), ended, func() {
			m.releaseSurplus(h, func(released bool) {
				unmark()
				done(released)
			})
		})
	})
}

// findStrays looks for unknown holders of one file whose publisher is gone. The
// publisher knows every holder; without it, the two sides of a partition can
// lose all those that they had in common, and would each keep a full set of copies.
func (m *Machine) findStrays(done func()) {
	h := m.orphan()
	if h == nil {
		done()
		return
	}
	h.searchedAt = m.now()
	m.Locate(h.root, func([]Holder) { done() })
}

// orphan returns a holding whose publisher is gone and that is due for a search, or nil.
func (m *Machine) orphan() *holding {
	anyGone := false
	for _, p := range m.partners {
		anyGone = anyGone || p.gone
	}
	if !anyGone {
		return nil
	}
	now := m.now()
	return m.search(func(h *holding) bool {
		publisher := h.other(h.publisher)
		if publisher == nil || !publisher.gone || h.isPart() || h.leased() { // one search serves all parts of a file
			return false
		}
		// The longer it has been gone, the less likely that a search finds anything new.
		return h.mine && now.Sub(h.searchedAt) > max(slowestCheck, now.Sub(publisher.awaySince)/10)
	})
}
