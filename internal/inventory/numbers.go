package inventory

import (
	"cmp"
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// units has the time that one step of a sequence number stands for.
var units = [kinds]time.Duration{Records: time.Microsecond, Manifests: time.Millisecond}

// maxGain is how far numbers may run ahead of the steady clock within one stretch.
const maxGain = time.Second

// Numbers is a publisher's account of the sequence numbers that it has used.
//
// A stretch ends with the run, and wherever the numbers leap, as under a step of the
// wall clock. What lies between two stretches may have been used by a run that this
// disk knows nothing of, since it was restored from a backup.
//
// The two kinds share nothing, so disk work may read one while the loop changes the other.
type Numbers struct {
	clock  protocol.Clock
	series [kinds]series
}

type series struct {
	// stretches are in the order of their first numbers, by which they are known. They may overlap.
	stretches []stretch
	// open is the one that this run is extending, and openAt when it last did; zero if there is none.
	open   stretch
	openAt time.Time
	// unsaved has the first numbers of those that have changed since they were saved.
	unsaved []uint64
}

// Stretch is what a caller keeps on disk of one.
type Stretch struct {
	Kind        Kind
	First, Last uint64
}

// NewNumbers returns the account that was saved.
func NewNumbers(clock protocol.Clock, saved []Stretch) *Numbers {
	n := &Numbers{clock: clock}
	for _, s := range saved {
		if s.Kind < kinds { // or its row is damaged, and its numbers merely stay uncovered
			n.series[s.Kind].add(stretch{s.First, s.Last})
		}
	}
	n.series[Records].unsaved, n.series[Manifests].unsaved = nil, nil
	return n
}

func (s *series) find(first uint64) (int, bool) {
	return slices.BinarySearchFunc(s.stretches, first, func(known stretch, first uint64) int { return cmp.Compare(known.first, first) })
}

func (s *series) add(added stretch) {
	i, known := s.find(added.first)
	switch {
	case !known:
		s.stretches = slices.Insert(s.stretches, i, added)
	case added.last > s.stretches[i].last:
		s.stretches[i] = added
	default:
		return
	}
	if len(s.unsaved) == 0 || s.unsaved[len(s.unsaved)-1] != added.first {
		s.unsaved = append(s.unsaved, added.first)
	}
}

// Note says that a number is being signed.
func (n *Numbers) Note(kind Kind, sequence uint64) {
	s, now := &n.series[kind], n.clock.Now()
	reach := s.open.last + uint64((now.Sub(s.openAt)+maxGain)/units[kind])
	if s.openAt.IsZero() || sequence < s.open.first || sequence > reach {
		s.open = stretch{sequence, sequence}
	}
	s.open.last = max(s.open.last, sequence)
	s.openAt = now
	s.add(s.open)
}

// Covers reports whether a stretch has a number.
func (n *Numbers) Covers(kind Kind, sequence uint64) bool {
	for _, s := range slices.Backward(n.series[kind].stretches) { // the latest is the likeliest
		if s.has(sequence) {
			return true
		}
	}
	return false
}

// Highest returns the highest number that the next inventory will cover.
func (n *Numbers) Highest(kind Kind) (highest uint64) {
	for _, s := range n.series[kind].stretches {
		highest = max(highest, s.last)
	}
	return highest
}

// Overlooked reports whether this peer used a number in a stretch that one of its
// inventories does not have. If that covers the number all the same, then it comes
// from before a restore, and the clock has given the number out twice. It says
// nothing of what was signed since.
func (n *Numbers) Overlooked(inv *Inventory, kind Kind, sequence uint64) bool {
	return inv != nil && slices.ContainsFunc(n.series[kind].stretches, func(s stretch) bool {
		if !s.has(sequence) {
			return false
		}
		_, known := slices.BinarySearch(inv.firsts[kind], s.first)
		return !known
	})
}

// Include adds the stretches of an inventory of this peer's own, so that the next
// voids all that this one does.
func (n *Numbers) Include(inv *Inventory) {
	for kind, stretches := range stretchesOf(inv.content()) {
		for _, s := range stretches {
			n.series[kind].add(stretch{s.GetFirst(), s.GetLast()})
		}
	}
}

// Unsaved returns the stretches that have changed.
func (n *Numbers) Unsaved() (list []Stretch) {
	for kind := range kinds {
		s := &n.series[kind]
		for _, first := range s.unsaved {
			i, _ := s.find(first)
			list = append(list, Stretch{kind, first, s.stretches[i].last})
		}
	}
	return list
}

// Saved says that a result of [Numbers.Unsaved] is on disk. Any that has grown since stays unsaved.
func (n *Numbers) Saved(list []Stretch) {
	for _, saved := range list {
		s := &n.series[saved.Kind]
		if i, _ := s.find(saved.First); s.stretches[i].last == saved.Last {
			s.unsaved = slices.DeleteFunc(s.unsaved, func(first uint64) bool { return first == saved.First })
		}
	}
}

// Draft returns an inventory that covers all the numbers so far, and lists nothing yet.
func (n *Numbers) Draft() *wire.Inventory {
	var lists [kinds][]*wire.Stretch
	for kind := range kinds {
		for _, s := range n.series[kind].stretches {
			lists[kind] = append(lists[kind], &wire.Stretch{First: s.first, Last: s.last})
		}
	}
	return &wire.Inventory{Records: lists[Records], Manifests: lists[Manifests]}
}
