package copies

import "github.com/ipfs/go-cid"

// Shortfall is a file held here of which fewer copies than were asked for are
// whole on peers that answer.
type Shortfall struct {
	Root           cid.Cid
	Copies, Wanted int
}

// Shortfalls lists the files that are short of copies, in no order.
func (s *Service) Shortfalls() (short []Shortfall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for root, list := range s.holdings {
		for _, h := range list {
			if copies := s.tally(h).durable; h.mine && copies < h.wanted() {
				short = append(short, Shortfall{Root: root, Copies: copies, Wanted: h.wanted()})
				break
			}
		}
	}
	return short
}

// Short counts the files that are short of copies.
func (s *Service) Short() int { return len(s.Shortfalls()) }
