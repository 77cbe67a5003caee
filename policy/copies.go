package policy

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"slices"
)

const (
	// driftGap is how much fuller than another a peer may be before copies drift
	// there. Without a gap, every put would set copies moving.
	driftGap = 0.05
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
