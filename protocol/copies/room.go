package copies

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

const (
	// sampleSize is how many peers are compared for a copy. Once enough have
	// answered, the rest get stragglerWait more.
	sampleSize    = 16
	stragglerWait = 200 * time.Millisecond
	// roomLifetime is how long an answer, or the lack of one, is gone by.
	roomLifetime = time.Second
	maxRooms     = 1024
)

// room is what a peer said of its space.
type room struct {
	at                   time.Time
	answered             bool
	capacity, kept, used int64
}

func roomOf(m *wire.Room) room {
	return room{at: time.Now(), answered: true, capacity: int64(m.GetCapacity()), kept: int64(m.GetKept()), used: int64(m.GetUsed())}
}

func (r room) fits(size int64) bool { return r.kept+size < r.capacity }

// share is the part of the capacity that cannot be evicted, with size more bytes.
func (r room) share(size int64) float64 { return float64(r.kept+size) / float64(max(r.capacity, 1)) }

type candidate struct {
	id peer.ID
	room
}

// strangers lists, in random order, the known peers that have no part in a holding.
func (s *Service) strangers(h *holding) []peer.ID {
	ids := s.cfg.Net.Peers()
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(ids, func(id peer.ID) bool {
		return h != nil && h.others.has(id) && h.others.state(id) != none
	})
}

// compare asks peers for their room, and returns those that answer, with the
// largest free share first. It need not wait for all once enough have room.
func (s *Service) compare(ctx context.Context, ids []peer.ID, size int64, enough int) (list []candidate) {
	answers := make(chan candidate, len(ids))
	for _, id := range ids {
		s.running.Go(func() { answers <- candidate{id, s.roomAt(id)} })
	}
	var stragglers <-chan time.Time
	for waiting := len(ids); waiting > 0; waiting-- {
		select {
		case c := <-answers:
			if c.answered {
				list = append(list, c)
			}
			if c.fits(size) {
				if enough--; enough == 0 {
					stragglers = time.After(stragglerWait)
				}
			}
		case <-stragglers:
			waiting = 0
		case <-ctx.Done():
			waiting = 0
		}
	}
	rand.Shuffle(len(list), func(i, j int) { list[i], list[j] = list[j], list[i] })
	slices.SortStableFunc(list, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.share(size), b.share(size)), cmp.Compare(a.used, b.used))
	})
	return list
}

func (s *Service) roomAt(id peer.ID) room {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.rooms) > maxRooms {
		clear(s.rooms)
	}
	if time.Since(s.rooms[id].at) > roomLifetime {
		s.mu.Unlock()
		_, _ = s.ask(s.ctx, id, &wire.CopyRequest{}) // it notes the outcome in rooms
		s.mu.Lock()
	}
	return s.rooms[id]
}
