package copies

import (
	"context"
	"time"
)

const (
	// maxJobs bounds the holdings whose copies are being placed or released unasked.
	maxJobs = 8
	// Holders take turns at a repair, turnLength apart, so that one usually does it.
	turnLength = 2 * time.Second
	// A job that achieved nothing waits from firstBackoff up to lastBackoff, or
	// until a peer joins.
	firstBackoff = 500 * time.Millisecond
	lastBackoff  = time.Minute
)

// agenda holds the holdings that may need work. It needs Service.mu.
type agenda struct {
	now, later map[*holding]bool
	next       time.Time // when to look through later
	hurried    bool      // all of later is due then
	jobs       int
	checks     int
}

func (a *agenda) postpone(h *holding, until time.Time) {
	if h.due = until; len(a.later) == 0 || until.Before(a.next) {
		a.next = until
	}
	a.later[h] = true
}

func (a *agenda) hurry(now time.Time) {
	if soon := now.Add(firstBackoff / 2); len(a.later) > 0 {
		if a.hurried = true; soon.Before(a.next) {
			a.next = soon
		}
	}
}

// advance moves what is due from later to now.
func (a *agenda) advance(now time.Time) {
	if now.Before(a.next) {
		return
	}
	a.next = now.Add(time.Hour)
	for h := range a.later {
		if a.hurried || !now.Before(h.due) {
			h.due, a.now[h] = time.Time{}, true
			delete(a.later, h)
		} else if h.due.Before(a.next) {
			a.next = h.due
		}
	}
	if soonest := now.Add(firstBackoff / 2); a.next.Before(soonest) {
		a.next = soonest
	}
	a.hurried = false
}

// Run checks on partners, repairs, and evens out copies until ctx ends.
func (s *Service) Run(ctx context.Context) {
	s.running.Go(s.drift)
	for {
		s.mu.Lock()
		now := time.Now()
		s.agenda.advance(now)
		for h := range s.agenda.now {
			if s.agenda.jobs >= maxJobs {
				break // the end of one wakes the loop
			}
			delete(s.agenda.now, h)
			s.consider(h, now)
		}
		next := s.startChecks(now)
		if s.agenda.next.Before(next) {
			next = s.agenda.next
		}
		s.mu.Unlock()
		if err := s.save(); err != nil {
			s.cfg.Log.Debug("could not save the list of copies", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-time.After(time.Until(next)):
		}
	}
}

// consider starts what a holding needs, if anything.
func (s *Service) consider(h *holding, now time.Time) {
	switch state := s.state(h); {
	case h.busy || h.taking != nil || s.find(h.root, h.publisher) != h:
	case s.spent(h):
		s.forget(h)
	case h.mine && h.withdrawn(), !h.mine && h.undeleted:
		if h.mine || !now.Before(h.due) {
			s.startJob(h, func() bool { return s.release(h) == nil })
		}
	case state == taking && h.publisher == s.self: // the operator has unpinned it
		h.mine = false
		s.announce(h)
	case state == taking:
		s.startTake(h, false)
	case state == whole && !now.Before(h.due):
		s.considerCount(h, now)
	}
}

func (s *Service) considerCount(h *holding, now time.Time) {
	t := s.tally(h)
	if s.clearDoubt(h, t); t.expected >= h.wanted() {
		h.shortSince = time.Time{}
		surplus := len(t.staying) > h.wanted() && t.unsettled == 0 && s.rank(h, t.staying) == len(t.staying)-1
		if surplus {
			s.startJob(h, func() bool { return s.dropSurplus(h) })
		}
		return
	}
	if h.shortSince.IsZero() {
		h.shortSince = now
	}
	if turn := h.shortSince.Add(time.Duration(min(s.rank(h, t.staying), 2)) * turnLength); now.Before(turn) {
		s.agenda.postpone(h, turn)
		return
	}
	s.startJob(h, func() bool { return s.repair(h) })
}

// startJob runs a job, which reports whether it achieved its end.
func (s *Service) startJob(h *holding, job func() bool) {
	h.busy = true
	s.agenda.jobs++
	s.running.Go(func() {
		done := job()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.agenda.jobs--
		if h.backoff = min(max(2*h.backoff, firstBackoff), lastBackoff); done {
			h.backoff = 0
		} else {
			s.agenda.postpone(h, time.Now().Add(h.backoff))
		}
		s.free(h)
	})
}

// await waits until ready, which runs with mu held, returns true. It needs mu,
// and returns with it. It gives up when ctx ends, and with patience also then.
func (s *Service) await(ctx context.Context, patience time.Duration, ready func() bool) error {
	var expired <-chan time.Time
	if patience > 0 {
		expired = time.After(patience)
	}
	for over := false; !over && !ready(); {
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-expired:
			over = true
		case <-ctx.Done():
			over = true
		}
		s.mu.Lock()
	}
	return ctx.Err()
}

// occupy makes a holding busy, once nobody else is at it. It needs mu.
func (s *Service) occupy(ctx context.Context, h *holding) error {
	err := s.await(ctx, 0, func() bool { return !h.busy })
	h.busy = h.busy || err == nil
	return err
}

// free needs mu.
func (s *Service) free(h *holding) {
	h.busy = false
	s.touch(h)
}
