package policy

import "math/rand/v2"

// Replication decides what a peer between a requester and a holder does with
// a file that passes through it. The zero value keeps nothing.
type Replication struct {
	spec   string
	chance chance
	// divert, if set, may send elsewhere a replica that chance has granted.
	divert func(self Peer, neighbours []Peer, rng *rand.Rand) (Placement, int)
	// referRatio, if not 0, is how many times busier than a neighbour a holder
	// must be to refer a read to it.
	referRatio float64
}

// Placement is where a replica goes.
type Placement int

// The places that a replica can go to.
const (
	Nowhere     Placement = iota
	Here                  // the deciding peer
	AtNeighbour           // one of its neighbours
	Anywhere              // a peer drawn from the whole network
)

var replications = []method[Replication]{
	{
		name: "balanced",
		params: []param{
			{name: "lambda", initial: "14", max: 1000},
			{name: "refer", initial: "16", max: 1000},
		},
		build: func(v values) Replication {
			return Replication{chance: balanced(v.number("lambda")), referRatio: v.number("refer")}
		},
	},
	{name: "owner", build: func(values) Replication { return Replication{} }},
	{name: "path", build: func(values) Replication { return Replication{chance: constant(1)} }},
	{
		name:   "path-random",
		params: []param{{name: "p", initial: "0.5", max: 1}},
		build:  func(v values) Replication { return Replication{chance: constant(v.number("p"))} },
	},
	{name: "random", build: func(values) Replication { return Replication{chance: constant(1), divert: scatter} }},
	{
		name:   "adaptive",
		params: []param{{name: "mean", initial: "0.5", min: 0.01, max: 0.99}},
		build:  func(v values) Replication { return Replication{chance: adaptive(v.number("mean"))} },
	},
	{
		name: "thermal",
		params: []param{
			{name: "mu", initial: "0", min: -100, max: 100},
			{name: "lambda", initial: "10", max: 1000},
			{name: "load", initial: "storage", words: []string{"storage", "access"}},
		},
		build: func(v values) Replication {
			return Replication{chance: thermal(v.number("mu"), v.number("lambda"), v["load"] == "access")}
		},
	},
	{
		name:   "inverse-degree",
		params: []param{{name: "c", initial: "1", max: 100000}},
		build:  func(v values) Replication { return Replication{chance: inverseDegree(v.number("c"))} },
	},
	{
		name: "history",
		params: []param{
			{name: "by", initial: "points", words: []string{"points", "degree"}},
			{name: "gate", initial: "busy", words: []string{"busy", "all"}},
			{name: "p", initial: "1", max: 1},
		},
		build: func(v values) Replication {
			h := history{byDegree: v["by"] == "degree", onlyBusy: v["gate"] == "busy"}
			return Replication{chance: constant(v.number("p")), divert: h.divert}
		},
	},
}

// DefaultReplication is the SPEC that a peer uses unless told otherwise.
const DefaultReplication = "balanced"

// ParseReplication reads a SPEC such as "thermal:mu=0,lambda=10" or
// "path-random:0.2".
func ParseReplication(spec string) (Replication, error) {
	r, canonical, err := parse("policy", spec, replications)
	r.spec = canonical
	return r, err
}

// String returns the SPEC, with the parameters that were given.
func (r Replication) String() string { return r.spec }

// Keep reports whether self makes a replica, wherever that then goes.
func (r Replication) Keep(self Peer, neighbours []Peer, rng *rand.Rand) bool {
	return r.chance != nil && rng.Float64() < r.chance(self, neighbours)
}

// Place decides where the replica of a passing file goes. With [AtNeighbour]
// it also returns that neighbour's index.
func (r Replication) Place(self Peer, neighbours []Peer, rng *rand.Rand) (Placement, int) {
	switch {
	case !r.Keep(self, neighbours, rng):
		return Nowhere, 0
	case r.divert == nil:
		return Here, 0
	}
	return r.divert(self, neighbours, rng)
}

// Accept reports whether self takes a replica that another peer offers. A
// method that makes offers takes them all, since the sender has made the draw;
// any other decides as if the file were passing through.
func (r Replication) Accept(self Peer, neighbours []Peer, rng *rand.Rand) bool {
	return r.divert != nil || r.Keep(self, neighbours, rng)
}

// UsesFilters reports whether [Replication.Refer] can ever refer a read.
func (r Replication) UsesFilters() bool { return r.referRatio > 0 }

// referMargin keeps a few reads from counting as being busy: a referral costs
// the requester a hop.
const referMargin = 8

// Refer returns the neighbour that should serve a read in place of self, if
// any. Matches are the indexes of those that seem to hold the file.
func (r Replication) Refer(self Peer, neighbours []Peer, matches []int, rng *rand.Rand) (int, bool) {
	if !r.UsesFilters() || len(matches) == 0 {
		return 0, false
	}
	i := quietest(neighbours, matches, rng)
	return i, self.Access > r.referRatio*(neighbours[i].Access+referMargin)
}

func scatter(Peer, []Peer, *rand.Rand) (Placement, int) { return Anywhere, 0 }

// history moves replicas off the peers that many paths cross.
type history struct{ byDegree, onlyBusy bool }

func (h history) divert(self Peer, neighbours []Peer, rng *rand.Rand) (Placement, int) {
	if len(neighbours) == 0 {
		return Here, 0
	}
	if h.onlyBusy && self.Paths <= meanOf(neighbours).Paths {
		return Here, 0
	}
	weights := make([]float64, len(neighbours))
	for i := range neighbours {
		if h.byDegree {
			weights[i] = 1 / (1 + float64(neighbours[i].Degree))
		} else {
			weights[i] = 1 / (1 + neighbours[i].Points)
		}
	}
	i, _ := newLottery(weights).draw(rng) // every weight is positive
	return AtNeighbour, i
}
