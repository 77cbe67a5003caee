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
	asked  map[peer.ID]wire.Refusal // 0 for those that accepted
}

func (m *Machine) newPlacement(op *operation, h *holding, urgent bool) *placement {
	return &placement{m: m, op: op, h: h, urgent: urgent, asked: map[peer.ID]wire.Refusal{}}
}

// offerRound is a placement's way through the known peers, a sample at a time.
type offerRound struct {
	uncompared []peer.ID
	best       []candidate // of the last sample, and not yet offered a copy
	missing    int
}

// offer has up to need more peers accept a copy, and tells done how many did.
func (p *placement) offer(need int, done func(accepted int)) {
	s := &offerRound{uncompared: slices.DeleteFunc(p.m.shuffledPeers(), p.involves), missing: need}
	p.m.soon(func() { p.advance(s, func() { done(need - s.missing) }) })
}

// involves reports whether a peer has been asked, or has a part in the holding already.
func (p *placement) involves(id peer.ID) bool {
	_, asked := p.asked[id]
	other := p.h.other(id)
	return asked || other != nil && other.state != none
}

func (p *placement) advance(s *offerRound, done func()) {
	pointless := p.h.withdrawn() || p.m.unreadable(p.h)
	if s.missing == 0 || p.op.cancelled || pointless {
		done()
		return
	}
	if chosen := p.choose(s); len(chosen) > 0 {
		p.offerTo(chosen, func(accepted int) {
			s.missing -= accepted
			p.advance(s, done)
		})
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
		p.advance(s, done)
	})
}

// choose takes the best peers that have room, as many as copies are missing.
func (p *placement) choose(s *offerRound) (chosen []peer.ID) {
	for len(s.best) > 0 && len(chosen) < s.missing {
		c := s.best[0]
		s.best = s.best[1:]
		if c.Fits(p.h.size()) {
			chosen = append(chosen, c.id)
		} else {
			p.asked[c.id] = wire.Refusal_REFUSAL_NO_ROOM
		}
	}
	return chosen
}

// offerTo offers a copy to some peers side by side, and tells done how many accepted.
func (p *placement) offerTo(ids []peer.ID, done func(accepted int)) {
	m, h := p.m, p.h
	for _, id := range ids {
		// It is a partner from here on, so that it hears of a withdrawal even if its reply is lost.
		m.setHolder(h, id, taking)
		m.reserveRoom(id, h.size())
	}
	waiting, accepted := len(ids), 0
	for _, id := range ids {
		p.sendOffer(id, func(reply *wire.CopyReply) {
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

func (p *placement) sendOffer(to peer.ID, done func(*wire.CopyReply)) {
	send := func(done func(*wire.CopyReply)) {
		p.m.exchange(to, &wire.CopyRequest{Offer: true, Urgent: p.urgent}, []*holding{p.h}, done)
	}
	offered := p.h.terms.sequence
	send(func(reply *wire.CopyReply) {
		signedAgain := p.h.terms.sequence != offered && !p.h.withdrawn()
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

// complete goes on until enough copies that stay are whole, or there is nobody left to ask.
func (p *placement) complete(done func(Outcome)) {
	m, h := p.m, p.h
	deadline := m.now().Add(h.takeTimeout())
	exhausted := false
	var next func()
	next = func() {
		if m.now().After(deadline) {
			for _, taker := range p.coming() {
				p.asked[taker.id] = wire.Refusal_REFUSAL_FAILED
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
				m.advanceAlarm(&taker.nextCheck, m.now().Add(takerCheck))
			}
			m.await(takerCheck, func() bool { return p.op.cancelled || len(p.coming()) != len(coming) }, next)
		}
	}
	next()
}

// coming lists the peers whose copies are worth waiting for.
func (p *placement) coming() (takers []*partner) {
	for _, other := range p.h.others {
		inGrace := other.state == taking && p.m.now().Sub(other.awaySince) < takerGrace
		answers := !other.away() || inGrace
		unfinished := other.state == taking || other.state == unasked
		if unfinished && answers && p.asked[other.id] == 0 {
			takers = append(takers, other.partner)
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
