package policy

import (
	"math/bits"
	"math/rand/v2"
	"slices"
)

// Junction is what a peer knows when it sends walkers on.
type Junction struct {
	Neighbours []Peer
	// Seen indexes the neighbours that are known to have seen the query.
	Seen []int
	// Matches indexes the neighbours whose filters have the file.
	Matches []int
	// Steps is how many steps the walkers have made.
	Steps int
}

// Move sends some walkers to one neighbour.
type Move struct {
	Neighbour int
	Walkers   uint64
}

// Route chooses the next hop of a set of walkers, in which bit i is walker i.
// No neighbour has two moves. The waiting walkers are to be routed again if
// the first move brings no answer; those in neither result end here.
func (f Forwarding) Route(at Junction, walkers uint64, rng *rand.Rand) (moves []Move, waiting uint64) {
	if len(at.Neighbours) == 0 || walkers == 0 {
		return nil, 0
	}
	if f.guided {
		return f.guide(at, walkers, rng)
	}
	high := walkers & (1<<f.high - 1)
	low := walkers & (1<<(f.high+f.low) - 1) &^ high
	moves = make([]Move, 0, min(bits.OnesCount64(walkers), len(at.Neighbours)))
	moves = f.spread(moves, at, high, towardHigh, rng)
	moves = f.spread(moves, at, low, towardLow, rng)
	return f.spread(moves, at, walkers&^high&^low, unbiased, rng), 0
}

// backtrackers are the guided walkers that go on from a peer whose neighbours
// have all seen the query. A few must, to get out of a dead branch; if all did,
// a miss would cost a small network as much as a large one.
const backtrackers = 0b11

// guide sends one walker to a neighbour that seems to hold the file. With none
// such, walkers spread over the neighbours that can show them new filters.
func (f Forwarding) guide(at Junction, walkers uint64, rng *rand.Rand) ([]Move, uint64) {
	untried := slices.DeleteFunc(slices.Clone(at.Matches), func(i int) bool { return slices.Contains(at.Seen, i) })
	if len(untried) > 0 {
		first := walkers & -walkers
		return []Move{{quietest(at.Neighbours, untried, rng), first}}, walkers &^ first
	}
	if l := newLottery(onward.weights(at.Neighbours, at.Seen)); l.total() > 0 {
		var moves []Move
		for rest := walkers; rest != 0; rest &= rest - 1 {
			i, _ := l.draw(rng)
			moves = addMove(moves, i, rest&-rest)
		}
		return moves, 0
	}
	return f.spread(nil, at, walkers&backtrackers, unbiased, rng), 0
}

// spread adds a move for each of the walkers that has somewhere to go.
func (f Forwarding) spread(moves []Move, at Junction, walkers uint64, b bias, rng *rand.Rand) []Move {
	var shunned []int
	if f.noRevisit {
		shunned = at.Seen
	}
	var lotteries [onward]lottery // built when first needed
	for rest := walkers; rest != 0; rest &= rest - 1 {
		now := b
		if f.fade > 0 && rng.Float64() < float64(at.Steps)/f.fade {
			now = unbiased
		}
		if now == unbiased && len(shunned) == 0 {
			moves = addMove(moves, rng.IntN(len(at.Neighbours)), rest&-rest)
			continue
		}
		if lotteries[now] == nil {
			lotteries[now] = newLottery(now.weights(at.Neighbours, shunned))
		}
		if i, ok := lotteries[now].draw(rng); ok {
			moves = addMove(moves, i, rest&-rest)
		}
	}
	return moves
}

func addMove(moves []Move, neighbour int, walker uint64) []Move {
	for i := range moves {
		if moves[i].Neighbour == neighbour {
			moves[i].Walkers |= walker
			return moves
		}
	}
	return append(moves, Move{neighbour, walker})
}

// bias weighs a neighbour by its degree.
type bias int

const (
	unbiased bias = iota
	towardHigh
	towardLow
	onward // by its other links, each of which leads to one more filter
)

// deadEnd is the weight of a neighbour with no other link. It is not 0, since
// that neighbour's gossip may be late.
const deadEnd = 0.01

func (b bias) weights(neighbours []Peer, shunned []int) []float64 {
	weights := make([]float64, len(neighbours))
	for i := range neighbours {
		degree := float64(max(1, neighbours[i].Degree))
		switch b {
		case unbiased:
			weights[i] = 1
		case towardHigh:
			weights[i] = degree
		case towardLow:
			weights[i] = 1 / degree
		case onward:
			weights[i] = degree - 1 + deadEnd
		}
	}
	for _, i := range shunned {
		weights[i] = 0
	}
	return weights
}
