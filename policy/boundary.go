package policy

import (
	"bytes"
	"math/big"
	"slices"
)

// A ring is uneven when its heaviest peer owns more than unevenRatio times the
// mean, and more than unevenSlack records above it. The slack keeps a nearly
// empty ring still.
const (
	unevenRatio = 1.25
	unevenSlack = 4
)

// A load has drifted when it is off by more than 1/driftParts. With loads that
// stay within that of an even count, the heaviest stays under 1.5 times the mean.
const driftParts = 12

// Drifted reports whether a peer's load is far enough from what the last census
// counted to ask for another.
func Drifted(counted, load int) bool {
	return max(load-counted, counted-load) > max(1, counted/driftParts)
}

// Cut places a boundary just after one record: that of the given rank among
// those that a peer owns.
type Cut struct{ Peer, Rank int }

// EvenCuts takes the loads of a ring's peers, in ring order. It returns a new
// boundary for each, in the same order, under which loads differ by at most one;
// or nil if the ring is even enough.
func EvenCuts(loads []int) []Cut {
	total := 0
	for _, load := range loads {
		total += load
	}
	if total == 0 {
		return nil
	}
	mean, heaviest := float64(total)/float64(len(loads)), float64(slices.Max(loads))
	if heaviest <= unevenRatio*mean || heaviest <= mean+unevenSlack {
		return nil
	}
	cuts := make([]Cut, len(loads))
	peer, before := 0, 0
	for i := range cuts {
		rank := i * total / len(loads)
		for ; rank >= before+loads[peer]; peer++ {
			before += loads[peer]
		}
		cuts[i] = Cut{peer, rank - before}
	}
	return cuts
}

// Excess is Waon's rule: how many of its first records a peer hands to its
// predecessor, to come down to the mean of itself and its predecessors. It
// keeps at least one, which marks its position.
func Excess(load int, predecessors []int) int {
	sum := load
	for _, other := range predecessors {
		sum += other
	}
	return max(0, load-max(1, sum/(len(predecessors)+1)))
}

// Midpoint returns the key halfway round the ring from one key to another, which
// is the far side if they are equal. Keys are read as fractions in base 256.
func Midpoint(from, to string) string {
	width := max(len(from), len(to)) + 1
	half := distance(from, to, width)
	return advance(from, half.Rsh(half, 1), width)
}

// Doubling returns the nearest key that lies a power of two ahead of from, and
// at or beyond reach. It returns false if that is a whole turn.
func Doubling(from, reach string) (string, bool) {
	width := max(len(from), len(reach)) + 1
	d := distance(from, reach, width)
	bits := d.Sub(d, big.NewInt(1)).BitLen()
	if bits >= 8*width {
		return "", false
	}
	return advance(from, d.Lsh(big.NewInt(1), uint(bits)), width), true
}

func fraction(key string, width int) *big.Int {
	padded := make([]byte, width)
	copy(padded, key)
	return new(big.Int).SetBytes(padded)
}

// distance is clockwise, and a whole turn between equal keys.
func distance(from, to string, width int) *big.Int {
	d := fraction(to, width)
	d.Sub(d, fraction(from, width))
	if d.Sign() <= 0 {
		d.Add(d, new(big.Int).Lsh(big.NewInt(1), uint(8*width)))
	}
	return d
}

func advance(from string, by *big.Int, width int) string {
	sum := by.Add(by, fraction(from, width)).FillBytes(make([]byte, width+1))
	return string(bytes.TrimRight(sum[1:], "\x00"))
}
