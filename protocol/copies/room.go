package copies

import (
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
	"peerd/protocol/wire"
)

const (
	// sampleSize is how many peers are compared for a copy. Once enough have
	// answered, the rest get stragglerWait more, so that a dead one delays no put.
	sampleSize    = 16
	stragglerWait = 200 * time.Millisecond
	// roomLifetime is how long an answer, or the lack of one, is gone by. A run of
	// small puts thus does not ask for each.
	roomLifetime = time.Second
	maxRooms     = 1024
)

// room is what a peer said of its space, or that it said nothing.
type room struct {
	policy.Room
	at            time.Time
	answered      bool
	storesNothing bool
	knowsParts    bool
}

// candidate is a peer that may be offered a copy.
type candidate struct {
	id peer.ID
	policy.Room
}

func (m *Machine) ownRoom() (r policy.Room) {
	r.Capacity, r.Kept, r.Used = m.cfg.Storage.Room()
	return r
}

// offeredRoom is what other peers are told. With no capacity, nobody offers this one a copy.
func (m *Machine) offeredRoom() *wire.Room {
	r := m.ownRoom()
	storesNothing := r.Capacity == 0
	if m.departing || !m.cfg.Storage.DiskHolds(0) {
		r.Capacity = 0
	}
	return &wire.Room{
		Capacity: uint64(min(r.Capacity, wire.MaxSizeBytes)), Kept: uint64(r.Kept + m.takes.bytes), Used: uint64(r.Used),
		StoresNothing: storesNothing,
	}
}

// hasRoomFor reports whether size more bytes fit beside the copies on their way. A file
// that is durable already needs no more of the quota, and one in the cache no more of the disk.
func (m *Machine) hasRoomFor(root cid.Cid, size int64) bool {
	f := m.cfg.Storage.File(root)
	needed := m.takes.bytes + size
	if !f.durable() && !m.ownRoom().Fits(needed) {
		return false
	}
	if f.Kind != "" {
		needed = 0
	}
	return m.cfg.Storage.DiskHolds(needed)
}

// setRoom notes what a peer said of its room. With nil, it did not answer.
func (m *Machine) setRoom(id peer.ID, reply *wire.CopyReply) {
	told := reply.GetRoom()
	if len(m.rooms) >= maxRooms {
		clear(m.rooms)
	}
	m.rooms[id] = room{
		Room: policy.Room{Capacity: int64(told.GetCapacity()), Kept: int64(told.GetKept()), Used: int64(told.GetUsed())},
		at:   m.now(), answered: told != nil, storesNothing: told.GetStoresNothing(), knowsParts: reply.GetStamp().GetKnowsParts(),
	}
}

// answeredLately reports whether a peer's room is known, and may be compared without asking again.
func (m *Machine) answeredLately(id peer.ID) bool {
	r := m.rooms[id]
	return r.answered && !r.storesNothing && m.now().Sub(r.at) <= roomLifetime
}

// reserveRoom counts an offer against a peer's room, for the puts that compare it meanwhile.
func (m *Machine) reserveRoom(id peer.ID, size int64) {
	if r := m.rooms[id]; r.answered {
		r.Kept += size
		m.rooms[id] = r
	}
}

// shuffledPeers lists the other peers that this one knows of, in random order.
func (m *Machine) shuffledPeers() []peer.ID {
	ids := slices.DeleteFunc(slices.Clone(m.cfg.Peers()), func(id peer.ID) bool { return id == m.self })
	m.env.Rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// compareRooms asks peers for their room, and gives done those that answer, the best
// for a copy of some size first. It need not wait for all once enough have room.
// A peer that stores nothing is left out, so that it does not count as refusing.
func (m *Machine) compareRooms(op *operation, ids []peer.ID, size int64, enough int, done func([]candidate)) {
	var answered []peer.ID
	var rooms []policy.Room
	waiting, fitting, timeUp := len(ids), 0, false
	collect := func(id peer.ID) {
		waiting--
		r := m.rooms[id]
		if !r.answered || r.storesNothing {
			return
		}
		answered = append(answered, id)
		rooms = append(rooms, r.Room)
		if r.Fits(size) {
			fitting++
			if fitting == enough && waiting > 0 {
				m.after(stragglerWait, func() { timeUp = true })
			}
		}
	}
	for _, id := range ids {
		if id == m.self {
			m.setRoom(id, m.newReply())
		}
		if r, known := m.rooms[id]; known && m.now().Sub(r.at) <= roomLifetime {
			collect(id)
		} else {
			m.ping(id, func() { collect(id) })
		}
	}
	m.await(noTimeout, func() bool { return waiting == 0 || timeUp || op.cancelled }, func() {
		var best []candidate
		for _, i := range policy.OrderForCopy(rooms, size, m.env.Rand) {
			best = append(best, candidate{answered[i], rooms[i]})
		}
		done(best)
	})
}
