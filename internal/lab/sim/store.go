package sim

import (
	"slices"

	"peerd/internal/lab/sim/memnet"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
)

// unit is the size of an average file.
const unit = 1000

// store models one peer's storage: which files it holds, and their sizes.
type store struct {
	world  *world
	gossip *gossip.Gossip

	capacity, used, pinned int64
	files                  []held // the next to be evicted first
	reads, writes          int
}

type held struct {
	file   int32
	pinned bool
	size   int64
}

func keyOf(file int) protocol.Key { return protocol.Key(memnet.Name(file)) }

func (s *store) find(file int) int {
	return slices.IndexFunc(s.files, func(h held) bool { return int(h.file) == file })
}

func (s *store) Load() float64 { return min(1, float64(s.used)/float64(s.capacity)) }

func (s *store) Keys() []protocol.Key {
	keys := make([]protocol.Key, len(s.files))
	for i, h := range s.files {
		keys[i] = keyOf(int(h.file))
	}
	return keys
}

func (s *store) Holds(key protocol.Key) bool { return s.find(memnet.Number(key)) >= 0 }

func (s *store) Read(key protocol.Key) (size int64, content []byte, ok bool) {
	i := s.find(memnet.Number(key))
	if i < 0 {
		return 0, nil, false
	}
	h := s.files[i]
	s.reads++
	if s.world.lru {
		s.files = append(slices.Delete(s.files, i, i+1), h)
	}
	return h.size, nil, true
}

func (s *store) Keep(file walk.File) bool {
	kept := s.put(held{file: int32(memnet.Number(file.Key)), size: file.Size})
	if kept {
		s.writes++
	}
	return kept
}

// put evicts cache to make room. It refuses a file that is here or cannot fit.
func (s *store) put(h held) bool {
	if s.pinned+h.size > s.capacity || s.find(int(h.file)) >= 0 {
		return false
	}
	for s.used+h.size > s.capacity {
		s.evict()
	}
	s.files = append(s.files, h)
	if h.pinned {
		s.pinned += h.size
	}
	s.grow(h.size)
	s.gossip.Added(keyOf(int(h.file)))
	return true
}

func (s *store) evict() {
	i := slices.IndexFunc(s.files, func(h held) bool { return !h.pinned })
	h := s.files[i]
	s.files = slices.Delete(s.files, i, i+1)
	s.grow(-h.size)
	s.gossip.Removed(keyOf(int(h.file)))
}

func (s *store) grow(by int64) {
	s.world.totalLoad -= s.Load()
	s.used += by
	s.world.totalLoad += s.Load()
}
