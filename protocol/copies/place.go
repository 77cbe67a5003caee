package copies

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

const (
	// takerCheck is how often a peer that takes an awaited copy is checked on.
	takerCheck = time.Second
	// takerGrace is how long it may not answer.
	takerGrace = 5 * time.Second
	// A taker is waited for during takerPatience, plus the file's time at slowestTake.
	takerPatience = 2 * time.Minute
	slowestTake   = 64 << 10 // bytes per second
)

func (h *holding) takeTime() time.Duration {
	return takerPatience + time.Duration(min(h.terms.size/slowestTake, 1<<30))*time.Second
}

// Outcome says how far a file has come toward its copies.
type Outcome struct {
	// Copies are whole on different peers, out of Wanted.
	Copies, Wanted int
	// Refusals counts the peers that did not take one, by cause.
	Refusals map[wire.Refusal]int
}

// placement is one effort to find holders for a holding, which it has made busy.
type placement struct {
	*Service
	h      *holding
	urgent bool
	asked  map[peer.ID]wire.Refusal // 0 for those that accepted
}

func (s *Service) newPlacement(h *holding, urgent bool) *placement {
	return &placement{Service: s, h: h, urgent: urgent, asked: map[peer.ID]wire.Refusal{}}
}

// offer has up to need more peers accept a copy, and returns how many did.
func (p *placement) offer(ctx context.Context, need int) (accepted int) {
	ids := slices.DeleteFunc(p.strangers(p.h), func(id peer.ID) bool {
		_, asked := p.asked[id]
		return asked
	})
	size := p.size(p.h)
	for sample := range slices.Chunk(ids, sampleSize) {
		for _, c := range p.compare(ctx, sample, size, need-accepted) {
			if !c.fits(size) {
				p.asked[c.id] = wire.Refusal_REFUSAL_NO_ROOM
			} else if p.offerTo(ctx, c.id) {
				accepted++
			}
			if accepted == need || ctx.Err() != nil {
				return accepted
			}
		}
	}
	return accepted
}

func (s *Service) size(h *holding) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(h.terms.size)
}

func (p *placement) offerTo(ctx context.Context, id peer.ID) bool {
	p.mu.Lock()
	if p.h.withdrawn() {
		p.mu.Unlock()
		return false
	}
	// It is a partner from here on, so that it hears of a withdrawal even if its answer is lost.
	p.note(p.h, id, taking)
	if r := p.rooms[id]; r.answered {
		r.kept += int64(p.h.terms.size)
		p.rooms[id] = r
	}
	offered := p.h.terms.sequence
	p.mu.Unlock()
	reply, err := p.ask(ctx, id, &wire.CopyRequest{Offer: true, Urgent: p.urgent}, p.h)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil && p.h.terms.sequence != offered && !p.h.withdrawn() {
		// The peer may have gone by a withdrawal that has been overtaken since.
		p.mu.Unlock()
		reply, err = p.ask(ctx, id, &wire.CopyRequest{Offer: true, Urgent: p.urgent}, p.h)
		p.mu.Lock()
	}
	if p.asked[id] = reply.GetRefusal(); err != nil {
		p.asked[id] = wire.Refusal_REFUSAL_FAILED
	}
	p.announce(p.h)
	return p.asked[id] == 0 && len(reply.GetHoldings()) == 1 && reply.GetHoldings()[0].GetState() != none
}

// complete goes on until enough copies that stay are whole, or there is nobody left to ask.
func (p *placement) complete(ctx context.Context) (Outcome, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	patience := p.h.takeTime()
	deadline, exhausted := time.Now().Add(patience), false
	for {
		made, coming := len(p.tally(p.h).staying), p.coming()
		if time.Now().After(deadline) {
			for _, id := range coming {
				p.asked[id] = wire.Refusal_REFUSAL_FAILED
			}
			deadline = time.Now().Add(patience)
			continue
		}
		if need := p.h.wanted() - made - len(coming); need > 0 && !exhausted {
			p.mu.Unlock()
			exhausted = p.offer(ctx, need) < need
			p.mu.Lock()
			continue
		}
		if made >= p.h.wanted() || len(coming) == 0 || ctx.Err() != nil {
			return p.outcome(), ctx.Err()
		}
		for _, id := range coming {
			if soon := time.Now().Add(takerCheck); soon.Before(p.partners[id].next) {
				p.partners[id].next = soon
			}
		}
		p.nudge()
		_ = p.await(ctx, takerCheck, func() bool { return len(p.coming()) != len(coming) }) // the loop looks at ctx
	}
}

// coming lists the peers whose copies are worth waiting for.
func (p *placement) coming() (ids []peer.ID) {
	for id, state := range p.h.others.all() {
		answers := !p.partners[id].away() || state == taking && time.Since(p.partners[id].awaySince) < takerGrace
		if (state == taking || state == unasked) && answers && p.asked[id] == 0 {
			ids = append(ids, id)
		}
	}
	return ids
}

func (p *placement) outcome() Outcome {
	staying := p.tally(p.h).staying
	o := Outcome{Copies: len(staying), Wanted: p.h.wanted(), Refusals: map[wire.Refusal]int{}}
	for id, refusal := range p.asked {
		if refusal == 0 {
			refusal = wire.Refusal_REFUSAL_FAILED
		}
		if o.Copies < o.Wanted && !slices.Contains(staying, id) {
			o.Refusals[refusal]++
		}
	}
	return o
}

// repair offers the copies that are missing, and reports whether all were accepted.
func (s *Service) repair(h *holding) bool {
	s.mu.Lock()
	alone := s.tally(h).expected == 1 && h.publisher != s.self
	s.mu.Unlock()
	if alone { // the file may have moved on, or been withdrawn, while this peer was away
		s.Locate(s.ctx, h.root)
	}
	s.mu.Lock()
	need := h.wanted() - s.tally(h).expected
	s.mu.Unlock()
	if need <= 0 {
		return true
	}
	accepted := s.newPlacement(h, false).offer(s.ctx, need)
	for range accepted {
		s.cfg.Did("repaired")
	}
	return accepted == need
}
