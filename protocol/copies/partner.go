package copies

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

const (
	// maxChecks bounds the checks on partners under way.
	maxChecks    = 64
	fastestCheck = 500 * time.Millisecond
	// longestPatience bounds the wait for any answer.
	longestPatience = 15 * time.Second
	// A partner that is gone is still tried now and then, since only that joins
	// the two sides of a healed partition.
	slowestCheck = 10 * time.Minute
	forgetAfter  = 30 * 24 * time.Hour
)

// partner is a peer that shares holdings with this one. It needs Service.mu.
type partner struct {
	shared map[*holding]bool
	untold map[*holding]bool // those to exchange at once

	run, count uint64    // its latest stamp
	awaySince  time.Time // zero while it answers
	gone       bool      // it has been away for longer than RepairAfter
	next       time.Time // when to check on it
	checking   bool
}

func (p *partner) away() bool { return !p.awaySince.IsZero() }

// countsAs reports whether a copy in that state is still counted on. A short
// absence is forgiven only to a peer that has something on its disk.
func (p *partner) countsAs(state wire.CopyState) bool {
	return !p.gone && (state != taking || !p.away())
}

func (s *Service) partner(id peer.ID) *partner {
	p := s.partners[id]
	if p == nil {
		p = &partner{shared: map[*holding]bool{}, untold: map[*holding]bool{}}
		s.partners[id] = p
	}
	return p
}

// slack is how late a repair may start. At most a third of it lies between two checks,
// and another is the patience with one.
func (s *Service) slack() time.Duration { return max(10*time.Second, s.settings.RepairAfter/10) }

// checkEvery is the time between two checks on a partner.
func (s *Service) checkEvery() time.Duration {
	return min(s.slack()/3, max(s.settings.RepairAfter/2, fastestCheck))
}

// Met says that a connection to a peer was made: a partner may be back, or a
// newcomer may take the copies that nobody could.
func (s *Service) Met(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.partners[id]; p != nil && p.away() {
		p.next = time.Time{}
	}
	delete(s.rooms, id)
	s.agenda.hurry(time.Now())
	s.nudge()
}

// startChecks returns when the next one is due.
func (s *Service) startChecks(now time.Time) (next time.Time) {
	next = now.Add(time.Hour)
	for id, p := range s.partners {
		switch due := !now.Before(p.next); {
		case p.checking || s.agenda.checks >= maxChecks: // the end of a check wakes the loop
		case due && len(p.shared) == 0:
			delete(s.partners, id)
		case due || len(p.untold) > 0 && !p.away():
			p.checking = true
			s.agenda.checks++
			s.running.Go(func() { s.check(id, p) })
		case p.next.Before(next):
			next = p.next
		}
	}
	return next
}

// check exchanges what is untold with a partner, which also shows that it is alive.
func (s *Service) check(id peer.ID, p *partner) {
	for more := true; more; {
		s.mu.Lock()
		var batch []*holding
		for h := range p.untold {
			delete(p.untold, h)
			if batch = append(batch, h); len(batch) == wire.MaxHoldings {
				break
			}
		}
		s.mu.Unlock()
		_, err := s.ask(s.ctx, id, &wire.CopyRequest{}, batch...)
		s.mu.Lock()
		for _, h := range batch {
			if err != nil && p.shared[h] {
				p.untold[h] = true
			}
		}
		if more = err == nil && len(p.untold) > 0; !more {
			p.checking = false
			s.agenda.checks--
			s.broadcast()
		}
		s.mu.Unlock()
	}
}

// ask sends a request with some holdings, and takes in the reply.
func (s *Service) ask(ctx context.Context, id peer.ID, request *wire.CopyRequest, list ...*holding) (*wire.CopyReply, error) {
	s.mu.Lock()
	for _, h := range list {
		request.Holdings = append(request.Holdings, s.describe(h))
	}
	request.Stamp = s.stamp()
	began := time.Now()
	patience := min(s.slack()/3, longestPatience)
	if request.GetOffer() { // it has to be written down, by a peer that has just answered
		patience = longestPatience
	}
	bounded, cancel := context.WithTimeout(ctx, patience)
	s.mu.Unlock()
	defer cancel()
	s.attachNames(id, request.GetHoldings(), nil)
	reply, err := s.cfg.Net.Ask(bounded, id, request)
	if err == nil {
		defer s.keepNames(reply.GetHoldings()) // once mu is free, and hear has made the holdings
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		err = s.hear(id, reply.GetStamp(), reply.GetHoldings(), false)
	}
	if err != nil {
		if ctx.Err() == nil {
			s.rooms[id] = room{at: time.Now()}
			s.missed(id, began)
		}
		return nil, err
	}
	s.rooms[id] = roomOf(reply.GetRoom())
	for _, h := range list {
		if p := s.partners[id]; p != nil && !p.untold[h] && !h.mine && (h.publisher != s.self || h.withdrawn()) {
			s.part(h, id) // it knows now, and there will be no more to tell
		}
	}
	return reply, nil
}

func (s *Service) stamp() *wire.Stamp {
	s.count++
	return &wire.Stamp{Run: s.run, Count: s.count}
}

// missed notes that a peer did not answer a request made at some time.
func (s *Service) missed(id peer.ID, began time.Time) {
	p := s.partners[id]
	if p == nil {
		return
	}
	wasAway, wasGone := p.away(), p.gone
	if !wasAway {
		p.awaySince = began
	}
	absence := began.Sub(p.awaySince)
	p.gone = absence >= s.settings.RepairAfter
	p.next = time.Now().Add(max(s.checkEvery(), min(absence/10, slowestCheck)))
	if deadline := p.awaySince.Add(s.settings.RepairAfter); !p.gone && deadline.Before(p.next) {
		p.next = deadline
	}
	if p.gone && !wasGone {
		s.cfg.Log.Info("a holder has been away too long; its copies will be made again", "peer", id, "files", len(p.shared))
	}
	if forgotten := p.gone && absence > forgetAfter; forgotten || !wasAway || p.gone != wasGone {
		for h := range p.shared {
			h.due = time.Time{}
			if s.touch(h); forgotten {
				s.part(h, id)
			}
		}
	}
}

// seen notes a message from a partner, and reports whether it is the latest.
func (s *Service) seen(id peer.ID, p *partner, stamp *wire.Stamp) bool {
	restarted := p.run != stamp.GetRun() && p.run != 0
	if p.away() || restarted {
		for h := range p.shared {
			p.untold[h] = true
			h.others.set(id, unasked) // it may have lost its disk
			s.touch(h)
		}
	}
	p.awaySince, p.gone, p.next = time.Time{}, false, time.Now().Add(s.checkEvery())
	if p.run == stamp.GetRun() && stamp.GetCount() < p.count {
		return false
	}
	p.run, p.count = stamp.GetRun(), stamp.GetCount()
	return true
}
