package transfer

import (
	"math"
	"slices"
	"time"
)

const (
	// A holder may owe minWindow bytes, plus what it delivered in about the last
	// windowTime. So a fast or distant holder gets a deep pipeline, and a slow
	// one never sits on much.
	minWindow  = 2 << 20
	windowTime = 500 * time.Millisecond
	// hedgeAfter is how long a block may be owed before an idle holder is asked too.
	hedgeAfter = 250 * time.Millisecond
	// hedgeBackgroundAfter is that where nobody waits. A second request there only takes a link from other repairs.
	hedgeBackgroundAfter = 5 * time.Second
	// probeEvery is how often a cold holder is tried while others deliver.
	probeEvery = 100 * time.Millisecond
	// stallAfter is how long a holder that owes blocks may send nothing.
	stallAfter = 10 * time.Second
)

// dispatch gives queued wants to the sources with room. It needs mu.
func (s *Session) dispatch() {
	if len(s.queue) == 0 {
		return
	}
	now := time.Now()
	var unplaced []*want // those that every source with room lacks
	for len(s.queue) > 0 {
		w := s.queue[0]
		if !w.done {
			src, anyRoom := s.choose(w, now)
			if !anyRoom {
				break
			}
			if src == nil {
				unplaced = append(unplaced, w)
			} else {
				src.ask(w, now)
			}
		}
		s.queue = s.queue[1:]
	}
	if len(unplaced) > 0 {
		s.queue = append(unplaced, s.queue...)
	}
}

// choose returns the source whose window would be the least full with w. It returns
// nil if all lack w, and then says whether any has room for the wants behind it.
//
// A cold source is asked only for what all the others lack, and now and then to see
// whether the download has reached its parts. Otherwise each block would make the
// round of the holders that lack it, since theirs are the emptiest windows.
func (s *Session) choose(w *want, now time.Time) (best *source, anyRoom bool) {
	warmMayHave := slices.ContainsFunc(s.sources, func(src *source) bool {
		return src.ready && !src.cold && !src.lagging() && !slices.Contains(w.lacking, src)
	})
	least := math.Inf(1)
	for _, src := range s.sources {
		window := src.window(now)
		probeIsDue := len(src.inFlight) == 0 && now.Sub(src.answered) > probeEvery
		resting := src.cold && warmMayHave && !probeIsDue
		if !src.ready || src.lagging() || resting || float64(src.owed) >= window {
			continue
		}
		anyRoom = true
		if share := float64(src.owed+w.size) / window; share < least && !slices.Contains(w.lacking, src) {
			best, least = src, share
		}
	}
	return best, anyRoom
}

// rescue runs when the caller has waited in vain. It drops sources that have
// stalled, and has idle ones fetch what others have owed for long.
func (s *Session) rescue() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.dropSlowHelpers(now)
	patience := hedgeAfter
	if s.background {
		patience = hedgeBackgroundAfter
	}
	var idle []*source
	var overdue []*want
	for _, src := range s.sources {
		if len(src.inFlight) == 0 && src.ready {
			idle = append(idle, src)
		}
		if len(src.inFlight) > 0 && now.Sub(src.heard.Load()) > stallAfter {
			src.cancel()
		}
		for _, w := range src.inFlight {
			if !w.done && now.Sub(w.since) > patience {
				overdue = append(overdue, w)
			}
		}
	}
	slices.SortStableFunc(overdue, func(a, b *want) int { return a.since.Compare(b.since) })
	for i, w := range overdue {
		for j := range idle {
			src := idle[(i+j)%len(idle)]
			hasRoom := float64(src.owed) < src.window(now)
			if w.since != now && hasRoom && !slices.Contains(w.lacking, src) {
				src.ask(w, now)
			}
		}
	}
}

// requeue puts a want that nobody owes any more in front. It needs mu.
func (s *Session) requeue(wants ...*want) {
	var again []*want
	for _, w := range wants {
		w.asked--
		if w.asked == 0 && !w.done {
			again = append(again, w)
		}
	}
	if len(again) > 0 {
		s.queue = append(again, s.queue...)
	}
	s.dispatch()
}
