package store

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"peerd/internal/text"
)

// Eviction is the order in which cache makes room.
type Eviction string

// The orders.
const (
	LRU  Eviction = "lru"  // the file read longest ago goes first; also the zero value's order
	FIFO Eviction = "fifo" // the file stored longest ago goes first
)

// SetEviction changes the order of eviction.
func (s *Store) SetEviction(order Eviction) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.eviction, s.victims = order, nil
}

// SetCapacity changes the quota. Lowering it evicts cache and nothing else, so
// the store may stay above it.
func (s *Store) SetCapacity(capacity int64) error {
	s.write.Lock()
	defer s.write.Unlock()
	s.mu.Lock()
	s.capacity = capacity
	s.mu.Unlock()
	return s.shrink()
}

func (s *Store) shrink() error {
	_, err := s.makeRoom(0, true)
	return err
}

// makeRoom evicts until need more bytes fit, and reports whether they do. An
// urgent need also takes the room of downloads under way. It needs Store.write.
func (s *Store) makeRoom(need int64, urgent bool) (bool, error) {
	for {
		s.mu.Lock()
		if s.taken()+need <= s.capacity {
			s.mu.Unlock()
			return true, nil
		}
		victim := s.victim(urgent)
		if victim != nil && victim.State == whole {
			s.evicted++
		}
		s.mu.Unlock()
		if victim == nil {
			return false, nil
		}
		if err := s.remove(victim); err != nil {
			return false, err
		}
	}
}

// queuedVictim is an entry that is soon to be evicted, unless it is used meanwhile.
type queuedVictim struct {
	*entry
	usedAt time.Time
}

// victim needs mu. It sorts the entries only once for many evictions.
func (s *Store) victim(urgent bool) *entry {
	for ; len(s.victims) > 0; s.victims = s.victims[1:] {
		d := s.victims[0]
		stillIdle := s.byRoot[d.Root] == d.entry && d.evictable() && d.writers == 0
		keptItsPlace := s.eviction == FIFO || d.lastUsed().Equal(d.usedAt)
		if stillIdle && keptItsPlace {
			return d.entry
		}
	}
	var order []*entry
	for e := range s.cache {
		beingWritten := e.writers > 0
		if beingWritten && !urgent {
			continue
		}
		if e.evictable() && s.byRoot[e.Root] == e {
			order = append(order, e)
		}
	}
	if len(order) == 0 {
		return nil
	}
	slices.SortFunc(order, s.compareVictims)
	for _, e := range order[:len(order)/8] {
		if e.writers == 0 {
			s.victims = append(s.victims, queuedVictim{e, e.lastUsed()})
		}
	}
	return order[0]
}

func (e *entry) evictable() bool { return !e.Pinned && !e.Copy && e.durable == 0 }

// compareVictims puts abandoned downloads first and those under way last.
func (s *Store) compareVictims(a, b *entry) int {
	switch {
	case (a.writers == 0) != (b.writers == 0):
		return a.writers - b.writers
	case a.State != b.State:
		return cmp.Compare(a.State, b.State) // partial, then whole
	case s.eviction == FIFO:
		return a.Added.Compare(b.Added)
	}
	return a.lastUsed().Compare(b.lastUsed())
}

// fits guesses whether size more bytes can be stored. It may be too hopeful,
// since evicting a file frees none of the blocks that it shares. It needs mu.
func (s *Store) fits(size int64, except *entry) bool {
	room := s.capacity - s.taken() - s.promised
	for e := range s.cache {
		if room >= size {
			break
		}
		idleCache := e.evictable() && e.writers == 0
		if idleCache && e != except {
			room += e.Charged
		}
	}
	return room >= size
}

// errFull needs mu.
func (s *Store) errFull() error {
	err := fmt.Errorf("%w: it does not fit in this peer's capacity of %s beside what must be kept", ErrNoSpace, text.Size(s.capacity))
	if setAside := s.setAside + s.unclaimed; setAside > 0 {
		return fmt.Errorf("%w, of which %s is set aside", err, text.Size(setAside))
	}
	return err
}
