package overlay

import "peerd/protocol/walk"

// Search is a search under way.
type Search struct {
	overlay *Overlay
	// These are used inside the loop.
	walk     *walk.Search
	answered bool
}

// Search sends out walkers. The request needs Found, and its callbacks must not
// block, nor call the overlay.
func (o *Overlay) Search(r walk.Request) *Search {
	s, found := &Search{overlay: o}, r.Found
	r.Found = func(h walk.Holder, steps int) {
		s.answered = true
		found(h, steps)
	}
	o.cfg.Loop.Do(func() { s.walk = o.walk.Search(r) })
	return s
}

// Cancel ends the search and its callbacks.
func (s *Search) Cancel() { s.overlay.cfg.Loop.Do(func() { s.walk.Cancel() }) }

// CancelUnanswered ends the search unless it has found a holder, and reports
// whether it did. No claim can leave between the check and the end.
func (s *Search) CancelUnanswered() (cancelled bool) {
	s.overlay.cfg.Loop.Do(func() {
		if cancelled = !s.answered; cancelled {
			s.walk.Cancel()
		}
	})
	return cancelled
}
