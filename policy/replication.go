package policy

import (
	"math"
	"math/rand/v2"
)

// Replication decides what a peer between a requester and a holder does with
// a file that passes through it. The zero value keeps nothing.
type Replication struct {
	spec   string
	chance func(self Peer, neighbours []Peer) float64
}

var replications = []method[Replication]{
	{name: "owner", build: func(values) Replication { return constant(0) }},
	{name: "path", build: func(values) Replication { return constant(1) }},
	{
		name: "thermal",
		params: []param{
			{name: "mu", initial: "0", min: -100, max: 100},
			{name: "lambda", initial: "10", min: 0, max: 1000},
		},
		build: func(v values) Replication { return thermal(v.number("mu"), v.number("lambda")) },
	},
}

// DefaultReplication is the SPEC that a peer uses unless told otherwise.
const DefaultReplication = "thermal"

// ParseReplication reads a SPEC such as "thermal:mu=0,lambda=10".
func ParseReplication(spec string) (Replication, error) {
	r, canonical, err := parse("policy", spec, replications)
	r.spec = canonical
	return r, err
}

// String returns the SPEC, with the parameters that were given.
func (r Replication) String() string { return r.spec }

// Keep reports whether self keeps a replica.
func (r Replication) Keep(self Peer, neighbours []Peer, rng *rand.Rand) bool {
	return r.chance != nil && rng.Float64() < r.chance(self, neighbours)
}

func constant(p float64) Replication {
	return Replication{chance: func(Peer, []Peer) float64 { return p }}
}

// thermal lets replicas flow like heat: the emptier a peer is than its
// neighbours, the likelier it keeps one.
func thermal(mu, lambda float64) Replication {
	return Replication{chance: func(self Peer, neighbours []Peer) float64 {
		// With lambda 0 the gradient must not count, even an infinite one.
		if len(neighbours) == 0 || lambda == 0 {
			return 0.5 + 0.5*math.Tanh(mu)
		}
		var sum float64
		for i := range neighbours {
			sum += neighbours[i].Storage
		}
		gradient := max(-1, min(1, sum/float64(len(neighbours))-self.Storage))
		return 0.5 + 0.5*math.Tanh(mu+lambda*math.Atanh(gradient))
	}}
}
