package copies

import (
	"iter"
	"slices"
)

// set keeps its members in the order in which they were added, since a seed could
// not replay a map's order. The zero value is empty, and the zero T is no member.
type set[T comparable] struct {
	// order has the zero T where a member was removed, but never at either end.
	order []T
	// places gives each member's index in order, plus first.
	places map[T]int
	first  int
}

func (s *set[T]) len() int { return len(s.places) }

func (s *set[T]) has(member T) bool {
	_, found := s.places[member]
	return found
}

// add leaves a member that is there already in its place.
func (s *set[T]) add(member T) {
	if s.has(member) {
		return
	}
	if s.places == nil {
		s.places = map[T]int{}
	}
	s.places[member] = s.first + len(s.order)
	s.order = append(s.order, member)
}

func (s *set[T]) remove(member T) {
	place, found := s.places[member]
	if !found {
		return
	}
	delete(s.places, member)
	if s.len() == 0 {
		*s = set[T]{} // a map never gives its memory back
		return
	}
	var hole T
	s.order[place-s.first] = hole
	for s.order[0] == hole {
		s.order = s.order[1:]
		s.first++
	}
	for s.order[len(s.order)-1] == hole {
		s.order = s.order[:len(s.order)-1]
	}
	if len(s.order) > 2*s.len() {
		s.compact()
	}
}

func (s *set[T]) compact() {
	members := s.list()
	*s = set[T]{}
	for _, member := range members {
		s.add(member)
	}
}

// takeOldest removes and returns the first member of a set that is not empty.
func (s *set[T]) takeOldest() T {
	member := s.order[0]
	s.remove(member)
	return member
}

// takeNewest removes and returns the last member of a set that is not empty.
func (s *set[T]) takeNewest() T {
	member := s.order[len(s.order)-1]
	s.remove(member)
	return member
}

// values must not be used to change the set; list may be.
func (s *set[T]) values() iter.Seq[T] {
	return func(yield func(T) bool) {
		var hole T
		for _, member := range s.order {
			if member != hole && !yield(member) {
				return
			}
		}
	}
}

func (s *set[T]) list() []T { return slices.Collect(s.values()) }
