package copies

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

const (
	// takerCheck is how often a peer that takes an awaited copy is checked on, and
	// takerGrace how long it may not answer before another is asked.
	takerCheck = time.Second
	takerGrace = 5 * time.Second
	// A taker that answers is waited for during takerPatience, plus the file's time
	// at slowestTake. One that never finishes would otherwise hold a put for ever.
	takerPatience = 2 * time.Minute
	slowestTake   = 64 << 10 // bytes per second
)

func (h *holding) takeTimeout() time.Duration {
	return takerPatience + time.Duration(min(h.terms.size/slowestTake, 1<<30))*time.Second
}

// Outcome says how far a file has come toward its copies.
type Outcome struct {
	// Copies are whole on different peers, out of Wanted.
	Copies, Wanted int
	// Refusals counts the peers that did not take one, by cause.
	Refusals map[wire.Refusal]int
}

// placement is one effort to find holders for a holding that is busy for it.
type placement struct {
	m      *Machine
	op     *operation
	h      *holding
	urgent bool
	// overlapping lists peers that are thought to have most blocks of a part.
	overlapping []peer.ID
	asked       map[peer.ID]wire.Refusal // 0 for those that accepted
}

func (m *Machine) newPlacement(op *operation, h *holding, urgent bool) *placement {
	return &placement{m: m, op: op, h: h, urgent: urgent, asked: map[peer.ID]wire.Refusal{}}
}

// offerRound is a placement's way through the known peers, a sample at a time.
type offerRound struct {
	overlapping []peer.ID // those of the placement that are yet to be offered a copy
	uncompared  []peer.ID
	best        []candidate // of the last sample, and not yet offered a copy
	missing     int
}

// offer has up to need more peers accept a copy, and tells done how many did.
func (p *placement) offer(need int, done func(accepted int)) {
	s := &offerRound{missing: need}
	if p.h.isPart() {
		s.overlapping = slices.Concat(p.overlapping, p.m.holdersOfSamePart(p.h))
		s.uncompared = p.peersForPart()
	} else {
		s.uncompared = p.m.shuffledPeers()
	}
	s.uncompared = slices.DeleteFunc(s.uncompared, p.involves)
	p.m.soon(func() { p.advance(s, func() { done(need - s.missing) }) })
}

// involves reports whether a peer has been asked, or has a part in the holding already.
func (p *placement) involves(id peer.ID) bool {
	_, asked := p.asked[id]
	other := p.h.other(id)
	holds := other != nil && other.state != none || id == p.m.self && p.h.mine
	return asked || holds
}

func (p *placement) advance(s *offerRound, done func()) {
	pointless := p.h.withdrawn() || p.m.unreadable(p.h)
	if s.missing == 0 || p.op.cancelled || pointless {
		done()
		return
	}
	next := func(accepted int) {
		s.missing -= accepted
		p.advance(s, done)
	}
	if chosen := p.chooseOverlapping(s); len(chosen) > 0 {
		p.offerTo(chosen, overlaps, next)
		return
	}
	if chosen := p.choose(s); len(chosen) > 0 {
		p.offerTo(chosen, needsRoom, next)
		return
	}
	if len(s.uncompared) == 0 {
		done()
		return
	}
	sample := s.uncompared[:min(len(s.uncompared), sampleSize)]
	s.uncompared = s.uncompared[len(sample):]
	p.m.compareRooms(p.op, sample, p.h.size(), s.missing, func(best []candidate) {
		s.best = best
		if p.h.isPart() {
			s.best = p.orderForPart(sample, best, s.missing)
		}
		p.advance(s, done)
	})
}

// chooseOverlapping takes as many of those peers as copies are missing. Their room is
// not compared, since they need little.
func (p *placement) chooseOverlapping(s *offerRound) (chosen []peer.ID) {
	for len(s.overlapping) > 0 && len(chosen) < s.missing {
		id := s.overlapping[0]
		s.overlapping = s.overlapping[1:]
		if !p.involves(id) && !slices.Contains(chosen, id) {
			chosen = append(chosen, id)
		}
	}
	return chosen
}

// choose takes the best peers that have room, as many as copies are missing.
func (p *placement) choose(s *offerRound) (chosen []peer.ID) {
	for len(s.best) > 0 && len(chosen) < s.missing {
		c := s.best[0]
		s.best = s.best[1:]
		switch {
		case p.involves(c.id): // it overlaps, or has taken a copy meanwhile
		case c.Fits(p.h.size()):
			chosen = append(chosen, c.id)
		default:
			p.asked[c.id] = wire.Refusal_REFUSAL_NO_ROOM
		}
	}
	return chosen
}

// overlap says whether the peers that are offered a copy are thought to have most of its blocks.
type overlap bool

const (
	overlaps  overlap = true
	needsRoom overlap = false
)

// offerTo offers a copy to some peers side by side, and tells done how many accepted.
func (p *placement) offerTo(ids []peer.ID, overlap overlap, done func(accepted int)) {
	m, h := p.m, p.h
	o := offer{urgent: p.urgent, overlaps: bool(overlap), existing: m.tally(h).durable}
	if h.isPart() {
		h.file.split.noteOffered(ids)
	}
	others := slices.DeleteFunc(slices.Clone(ids), func(id peer.ID) bool { return id == m.self })
	waiting, accepted := len(others), 0
	if len(others) < len(ids) && p.takeHere(o) {
		accepted++
	}
	for _, id := range others {
		// It is a partner from here on, so that it hears of a withdrawal even if its reply is lost.
		m.setHolder(h, id, taking)
		if !o.overlaps {
			m.reserveRoom(id, h.size())
		}
	}
	for _, id := range others {
		p.sendOffer(id, o, func(reply *wire.CopyReply) {
			waiting--
			p.asked[id] = reply.GetRefusal()
			if reply == nil {
				p.asked[id] = wire.Refusal_REFUSAL_FAILED
			}
			if p.asked[id] == 0 && stateIn(reply) != none {
				accepted++
			}
			if waiting == 0 {
				m.announce(h) // which also asks a peer whose reply was lost what it did
			}
		})
	}
	m.await(noTimeout, func() bool { return waiting == 0 || p.op.cancelled }, func() { done(accepted) })
}

// takeHere is the publisher's answer to its own offer of a part.
func (p *placement) takeHere(o offer) (accepted bool) {
	m, h := p.m, p.h
	refusal := m.refusal(h.publisher, h.root, h.size(), o)
	if refusal == 0 && h.take != nil { // an earlier one has yet to end
		refusal = wire.Refusal_REFUSAL_BUSY
	}
	p.asked[m.self] = refusal
	if refusal != 0 {
		return false
	}
	m.setMine(h, true)
	m.startTake(h, o)
	return true
}

func (p *placement) sendOffer(to peer.ID, o offer, done func(*wire.CopyReply)) {
	send := func(done func(*wire.CopyReply)) {
		request := &wire.CopyRequest{Offer: true, Urgent: o.urgent, Overlaps: o.overlaps, Existing: uint32(o.existing)}
		p.m.exchange(to, request, []*holding{p.h}, done)
	}
	offered := p.h.sequence()
	send(func(reply *wire.CopyReply) {
		signedAgain := p.h.sequence() != offered && !p.h.withdrawn()
		if reply != nil && signedAgain { // the peer may have gone by a withdrawal that has been overtaken since
			send(done)
			return
		}
		done(reply)
	})
}

// stateIn returns the state of the sender's copy in a reply about one holding.
func stateIn(reply *wire.CopyReply) wire.CopyState {
	if len(reply.GetHoldings()) != 1 {
		return none
	}
	return reply.GetHoldings()[0].GetState()
}

// completeWhenFree is [placement.complete] for a holding that is not yet busy for it.
func (p *placement) completeWhenFree(done func(Outcome)) {
	m, h := p.m, p.h
	m.acquire(p.op, h, false, func(err error) {
		if err != nil {
			done(Outcome{})
			return
		}
		h.due = time.Time{}
		p.complete(func(o Outcome) {
			m.free(h)
			done(o)
		})
	})
}

// complete goes on until enough copies that stay are whole, or there is nobody left to ask.
func (p *placement) complete(done func(Outcome)) {
	m, h := p.m, p.h
	deadline := m.now().Add(h.takeTimeout())
	exhausted := false
	var next func()
	next = func() {
		if m.now().After(deadline) {
			for _, taker := range p.coming() {
				p.asked[taker] = wire.Refusal_REFUSAL_FAILED
			}
			deadline = m.now().Add(h.takeTimeout())
		}
		missing := h.wanted() - len(m.tally(h).staying)
		coming := p.coming()
		need := missing - len(coming)
		switch {
		case p.op.cancelled, missing <= 0, len(coming) == 0 && exhausted:
			done(p.outcome())
		case need > 0 && !exhausted:
			p.offer(need, func(accepted int) {
				exhausted = accepted < need
				next()
			})
		default:
			for _, taker := range coming {
				if partner := m.partners[taker]; partner != nil {
					m.advanceAlarm(&partner.nextCheck, m.now().Add(takerCheck))
				}
			}
			m.await(takerCheck, func() bool { return p.op.cancelled || len(p.coming()) != len(coming) }, next)
		}
	}
	next()
}

// coming lists the peers whose copies are worth waiting for.
func (p *placement) coming() (takers []peer.ID) {
	takesPartHere := p.h.isPart() && p.h.mine && p.h.take != nil
	if takesPartHere && p.asked[p.m.self] == 0 {
		takers = append(takers, p.m.self)
	}
	for _, other := range p.h.others {
		inGrace := other.state == taking && p.m.now().Sub(other.awaySince) < takerGrace
		answers := !other.away() || inGrace
		unfinished := other.state == taking || other.state == unasked
		if unfinished && answers && p.asked[other.id] == 0 {
			takers = append(takers, other.id)
		}
	}
	return takers
}

func (p *placement) outcome() Outcome {
	staying := p.m.tally(p.h).staying
	o := Outcome{Copies: len(staying), Wanted: p.h.wanted(), Refusals: map[wire.Refusal]int{}}
	if o.Copies >= o.Wanted {
		return o
	}
	for id, refusal := range p.asked {
		if refusal == 0 { // it accepted, and did not finish
			refusal = wire.Refusal_REFUSAL_FAILED
		}
		if !slices.Contains(staying, id) {
			o.Refusals[refusal]++
		}
	}
	return o
}
