package policy

import "math/rand/v2"

// Forwarding decides which neighbour a walker steps to. The zero value steps
// uniformly at random.
type Forwarding struct {
	spec string
}

var forwardings = []method[Forwarding]{
	{name: "random", build: func(values) Forwarding { return Forwarding{} }},
}

// DefaultForwarding is the SPEC that a peer uses unless told otherwise.
const DefaultForwarding = "random"

// ParseForwarding reads a SPEC such as "random".
func ParseForwarding(spec string) (Forwarding, error) {
	f, canonical, err := parse("forwarding rule", spec, forwardings)
	f.spec = canonical
	return f, err
}

// String returns the SPEC, with the parameters that were given.
func (f Forwarding) String() string { return f.spec }

// Next returns the index of the neighbour to step to, or false if the walker
// ends here.
func (f Forwarding) Next(neighbours []Peer, rng *rand.Rand) (int, bool) {
	if len(neighbours) == 0 {
		return 0, false
	}
	return rng.IntN(len(neighbours)), true
}
