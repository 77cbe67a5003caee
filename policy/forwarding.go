package policy

import "fmt"

// Forwarding decides which neighbour a walker steps to. The zero value steps
// uniformly at random.
type Forwarding struct {
	spec string
	// Walkers 0 to high-1 favour high degrees, the next low of them favour low
	// degrees, and the rest have no bias.
	high, low int
	// fade, if not 0, is the step by which the bias has worn off.
	fade      float64
	noRevisit bool
	guided    bool
}

// maxWalkers is the width of a set of walkers.
const maxWalkers = 64

var (
	revisitParam = param{name: "revisit", initial: "true", words: []string{"true", "false"}}
	fadeParam    = param{name: "fade", initial: "0", max: 1000}
)

var forwardings = []method[Forwarding]{
	{name: "guided", params: []param{revisitParam}, build: forwarding(Forwarding{guided: true})},
	{name: "random", params: []param{revisitParam}, build: forwarding(Forwarding{})},
	{name: "high-degree", params: []param{fadeParam, revisitParam}, build: forwarding(Forwarding{high: maxWalkers})},
	{name: "low-degree", params: []param{fadeParam, revisitParam}, build: forwarding(Forwarding{low: maxWalkers})},
	{
		name: "hybrid",
		params: []param{
			{name: "high", initial: "4", max: maxWalkers, whole: true},
			{name: "low", initial: "0", max: maxWalkers, whole: true},
			revisitParam,
		},
		build: func(v values) Forwarding {
			return forwarding(Forwarding{high: int(v.number("high")), low: int(v.number("low"))})(v)
		},
		check: func(v values) error {
			if v.number("high")+v.number("low") > maxWalkers {
				return fmt.Errorf("high and low must add up to at most %d", maxWalkers)
			}
			return nil
		},
	},
}

// forwarding builds base with the parameters that the rules share.
func forwarding(base Forwarding) func(values) Forwarding {
	return func(v values) Forwarding {
		f := base
		f.fade, f.noRevisit = v.number("fade"), v["revisit"] == "false"
		return f
	}
}

// DefaultForwarding is the SPEC that a peer uses unless told otherwise.
const DefaultForwarding = "guided"

// ParseForwarding reads a SPEC such as "high-degree:fade=4".
func ParseForwarding(spec string) (Forwarding, error) {
	f, canonical, err := parse("forwarding rule", spec, forwardings)
	f.spec = canonical
	return f, err
}

// String returns the SPEC, with the parameters that were given.
func (f Forwarding) String() string { return f.spec }

// UsesFilters reports whether [Forwarding.Route] reads [Junction.Matches].
func (f Forwarding) UsesFilters() bool { return f.guided }

// UsesSeen reports whether [Forwarding.Route] reads [Junction.Seen].
func (f Forwarding) UsesSeen() bool { return f.guided || f.noRevisit }
