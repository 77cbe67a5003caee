package policy

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"math/rand/v2"
	"slices"
)

const (
	// driftGap is how much fuller than another a peer may be before copies drift
	// there. Without a gap, every put would set copies moving.
	driftGap = 0.05
	// alikeGap is well below that, so that a choice within it sets nothing moving.
	alikeGap = driftGap / 4
	// After a move a peer rests for driftPause, or for the file's time at driftRate
	// if that is longer, which leaves its link to what people wait for.
	driftPause = 0.25    // seconds
	driftRate  = 8 << 20 // bytes per second

	// lastRepairTurn bounds the wait of a holder that many others come before.
	lastRepairTurn = 2
)

// Room is a peer's space for durable copies, in bytes.
type Room struct {
	Capacity int64
	// Kept cannot be evicted. Used includes the cache, which counts as free.
	Kept, Used int64
}

// Fits reports whether the peer can keep size more bytes.
func (r Room) Fits(size int64) bool { return r.Kept+size < r.Capacity }

// keptShare is the part of the capacity that would be kept with size more bytes.
func (r Room) keptShare(size int64) float64 {
	return float64(r.Kept+size) / float64(max(r.Capacity, 1))
}

// OrderForCopy returns the indexes of rooms in the order in which their peers are
// offered a copy: first the one that it leaves with the largest free share, then
// the one with the least to evict. Chance breaks ties, so that publishers who see
// the same rooms do not all pick the same peer.
func OrderForCopy(rooms []Room, size int64, rng *rand.Rand) []int {
	order := rng.Perm(len(rooms))
	slices.SortStableFunc(order, func(i, j int) int {
		a, b := rooms[i], rooms[j]
		return cmp.Or(cmp.Compare(a.keptShare(size), b.keptShare(size)), cmp.Compare(a.Used, b.Used))
	})
	return order
}

// OrderForPart is [OrderForCopy] for a part of a file that is to have some copies. The
// first preferred rooms come first and in their order, as long as their peers keep at
// least half the free share of the last peer that OrderForCopy would choose. So a file
// stays on the same peers while the pool is roomy, and all peers still fill up together.
//
// Among the rest, chance decides between those that are about as empty as the emptiest.
// Otherwise files would keep falling on the same sets, and the loss of a peer would be
// repaired from the two links of its usual partners.
func OrderForPart(rooms []Room, preferred int, size int64, copies int, rng *rand.Rand) []int {
	byRoom := OrderForCopy(rooms, size, rng)
	if len(byRoom) == 0 {
		return nil
	}
	alternative := rooms[byRoom[min(max(copies, 1), len(byRoom))-1]]
	emptiest := rooms[byRoom[0]].keptShare(size)
	alike := 0
	for _, i := range byRoom {
		if rooms[i].Fits(size) && rooms[i].keptShare(size) <= emptiest+alikeGap {
			alike++
		}
	}
	rng.Shuffle(alike, func(i, j int) { byRoom[i], byRoom[j] = byRoom[j], byRoom[i] })
	stays := func(i int) bool {
		free, otherFree := 1-rooms[i].keptShare(size), 1-alternative.keptShare(size)
		return i < preferred && rooms[i].Fits(size) && free >= otherFree/2
	}
	var order []int
	for i := range rooms {
		if stays(i) {
			order = append(order, i)
		}
	}
	return append(order, slices.DeleteFunc(byRoom, stays)...)
}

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

// DriftsTo reports whether this peer is so much fuller than another that copies
// should move there.
func (r Room) DriftsTo(other Room) bool { return r.keptShare(0)-other.keptShare(0) > driftGap }

// MovesTo reports whether a copy of some size drifts to another peer. The move must
// leave that peer no fuller than this one, or the copy would come back.
func (r Room) MovesTo(other Room, size int64) bool {
	return r.DriftsTo(other) && other.Fits(size) && other.keptShare(size) <= r.keptShare(-size)
}

// DriftRest is how many seconds a peer rests after it has moved a copy.
func DriftRest(size int64) float64 { return max(driftPause, float64(size)/driftRate) }

// HolderRank counts the holders that come before self, in an order that all peers
// agree on without a message: the publisher first, and the others differently for
// each file. The first repairs, and the last releases a surplus copy.
func HolderRank[ID ~string](file string, publisher, self ID, holders []ID) int {
	weight := func(id ID) []byte {
		if id == publisher {
			return nil
		}
		return weightFor(file, id)
	}
	own := weight(self)
	before := 0
	for _, id := range holders {
		if bytes.Compare(weight(id), own) < 0 {
			before++
		}
	}
	return before
}

// RepairTurn is for how many turns the holder of some rank leaves a repair to those before it.
func RepairTurn(rank int) int { return min(rank, lastRepairTurn) }

// HoldsSurplus reports whether the holder of some rank should try to release its
// copy. staying counts the whole copies, its own included. While any other is
// unsettled (arriving, leaving or yet to be asked about) the count may still change.
func HoldsSurplus(rank, staying, unsettled, wanted int) bool {
	return staying > wanted && unsettled == 0 && rank == staying-1
}

// Confirmation is another holder's answer to one that has marked its copy as leaving.
type Confirmation struct {
	// Stays is set if its copy is whole, and is not leaving too.
	Stays bool
	// CountsOn is how many other copies it counts on, without the one that is leaving.
	CountsOn int
}

// MayRelease reports whether a surplus copy may go. A holder counts only if it knows
// of enough copies itself: one that cannot reach another would ask for the copy back.
func MayRelease(answers []Confirmation, wanted int) bool {
	confirmed := 0
	for _, a := range answers {
		if a.Stays && 1+a.CountsOn >= wanted {
			confirmed++
		}
	}
	return confirmed >= wanted
}
