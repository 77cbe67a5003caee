package policy

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"math/rand/v2"
	"slices"
)

const (
	// alikeGap is well below driftGap, so that a choice within it sets nothing moving.
	alikeGap = driftGap / 4
	// nearlyFull is the kept share from which a peer's parts of one file may drift apart.
	nearlyFull = 0.9
)

// OrderForPart is [OrderForCopy] for a part that lacks some copies. The first preferred
// rooms come first and in their order, so a file stays on the same peers.
//
// But a peer gives way if it has less than half the free share of one that would be
// left out. Otherwise it would fill up, and the room of the last peers would be of no
// use, since copies must lie on different ones.
func OrderForPart(rooms []Room, preferred int, size int64, missing int, rng *rand.Rand) []int {
	var order, full []int
	for i := range preferred {
		if rooms[i].Fits(size) {
			order = append(order, i)
		}
	}
	for _, i := range orderForNewSet(rooms, size, rng) {
		if !rooms[i].Fits(size) {
			full = append(full, i)
		} else if i >= preferred {
			order = append(order, i)
		}
	}
	free := func(i int) float64 { return 1 - rooms[i].keptShare(size) }
	byFree := func(a, b int) int { return cmp.Compare(free(a), free(b)) }
	for missing > 0 && missing < len(order) {
		fullest, enough := slices.MinFunc(order[:missing], byFree), free(slices.MaxFunc(order[missing:], byFree))/2
		if free(fullest) >= enough {
			break
		}
		out := slices.Index(order, fullest)
		in := missing + slices.IndexFunc(order[missing:], func(i int) bool { return free(i) >= enough })
		order[out], order[in] = order[in], order[out]
	}
	includeIndispensable(rooms, order, missing)
	return append(order, full...)
}

// includeIndispensable moves among the first of an order each peer that has so much of
// all the free bytes that it can be filled only by taking a copy of everything from here on.
func includeIndispensable(rooms []Room, order []int, missing int) {
	if missing < 1 {
		return
	}
	free := func(i int) int64 { return rooms[i].Capacity - rooms[i].Kept }
	var each int64 // if all copies could be spread evenly
	for _, i := range order {
		each += free(i) / int64(missing)
	}
	for in := missing; in < len(order); in++ {
		if free(order[in]) >= each {
			smallest := slices.MinFunc(order[:missing], func(a, b int) int { return cmp.Compare(free(a), free(b)) })
			out := slices.Index(order, smallest)
			order[out], order[in] = order[in], order[out]
		}
	}
}

// orderForNewSet lets chance decide between the peers that are about as empty as the
// emptiest. Otherwise files would keep falling on the same sets, and the loss of a
// peer would be repaired from the two links of its usual partners.
func orderForNewSet(rooms []Room, size int64, rng *rand.Rand) []int {
	order := OrderForCopy(rooms, size, rng)
	alike := 0
	for _, i := range order {
		if rooms[i].keptShare(size) <= rooms[order[0]].keptShare(size)+alikeGap {
			alike++
		}
	}
	rng.Shuffle(alike, func(i, j int) { order[i], order[j] = order[j], order[i] })
	return order
}

// ShedsSingleParts reports whether this peer is so full that its parts of one file may
// drift one by one. That scatters the file, but a repair may have no other peer to go to.
func (r Room) ShedsSingleParts() bool { return r.keptShare(0) > nearlyFull }

// UsableRoom is the most content that fits in some peers' free bytes, with each of its copies on another peer.
func UsableRoom(free []int64, copies int) int64 {
	largestFirst := slices.Sorted(slices.Values(free))
	slices.Reverse(largestFirst)
	var rest int64
	for _, bytes := range free {
		rest += bytes
	}
	// A peer with more than its share holds one copy of everything, and the others divide the rest.
	for _, bytes := range largestFirst {
		if copies <= 0 {
			break
		}
		if bytes <= rest/int64(copies) {
			return rest / int64(copies)
		}
		rest -= bytes
		copies--
	}
	return 0
}

// SortForFile puts peers in an order that all agree on without a message, and that differs for each file.
func SortForFile[ID ~string](file string, ids []ID) {
	weights := make(map[ID][]byte, len(ids))
	for _, id := range ids {
		weights[id] = weightFor(file, id)
	}
	slices.SortFunc(ids, func(a, b ID) int { return bytes.Compare(weights[a], weights[b]) })
}

func weightFor[ID ~string](file string, id ID) []byte {
	sum := sha256.Sum256([]byte(file + string(id)))
	return sum[:]
}
