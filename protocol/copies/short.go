package copies

import "github.com/ipfs/go-cid"

// Shortfall is a file held here of which fewer copies than were asked for are
// whole on peers that answer.
type Shortfall struct {
	Root           cid.Cid
	Copies, Wanted int
}

// Shortfalls lists the files that are short of copies, in no order. It looks
// only at those that were short before or have changed since.
func (s *Service) Shortfalls() (short []Shortfall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	listed := map[cid.Cid]bool{}
	for h := range s.doubtful {
		t := s.tally(h)
		if s.clearDoubt(h, t); s.doubtful[h] && !listed[h.root] {
			short, listed[h.root] = append(short, Shortfall{Root: h.root, Copies: t.durable, Wanted: h.wanted()}), true
		}
	}
	return short
}

// clearDoubt takes a holding off the doubtful ones, unless it is short.
func (s *Service) clearDoubt(h *holding, t tally) {
	if !h.mine || t.durable >= h.wanted() {
		delete(s.doubtful, h)
	}
}

// Short counts the files that are short of copies.
func (s *Service) Short() int { return len(s.Shortfalls()) }
