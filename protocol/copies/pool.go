package copies

import "peerd/policy"

// PoolRoom is the space for copies on the peers that answer, this one included.
type PoolRoom struct {
	// Unavailable counts the peers beside Peers that answer, and take no part just now.
	Peers, Unavailable int
	Capacity, Free     int64
	// Usable is the most content that fits, given that its copies must lie on different peers.
	Usable int64
}

// MeasurePool asks every peer that this one knows of for its room, for content with some copies.
func (m *Machine) MeasurePool(copies int, done func(PoolRoom)) {
	ids := append(m.shuffledPeers(), m.self)
	ids = ids[max(len(ids)-maxRooms/2, 0):]
	for _, id := range ids {
		delete(m.rooms, id)
	}
	m.compareRooms(new(operation), ids, 0, len(ids), func(answered []candidate) {
		var pool PoolRoom
		var free []int64
		for _, c := range answered {
			knowsParts := m.rooms[c.id].knowsParts
			if knowsParts && c.Capacity > 0 {
				pool.Peers++
			} else {
				pool.Unavailable++
			}
			if !knowsParts {
				continue
			}
			free = append(free, max(c.Capacity-c.Kept, 0))
			pool.Capacity += c.Capacity
			pool.Free += free[len(free)-1]
		}
		pool.Usable = policy.UsableRoom(free, min(copies, len(free)))
		done(pool)
	})
}
