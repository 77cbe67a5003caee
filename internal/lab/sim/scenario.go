package sim

import (
	"cmp"
	"fmt"
	"strings"

	"peerd/policy"
)

// Scenario is one paper's experiment.
type Scenario string

// The scenarios.
const (
	// History measures how reads and writes grow with a peer's degree.
	History Scenario = "history"
	// Thermal measures how evenly stores fill, and what that costs in hops.
	Thermal Scenario = "thermal"
	// Forwarding compares the rules for a walker's next hop.
	Forwarding Scenario = "forwarding"
)

// Variant is one row of an experiment.
type Variant struct {
	Replication policy.Replication
	Forwarding  policy.Forwarding
}

// Variant reads the SPEC that the scenario varies and the one that it holds
// fixed. If fixed is empty it is the paper's, but balanced runs with guided.
func (s Scenario) Variant(varied, fixed string) (v Variant, err error) {
	replication, forwarding := varied, fixed
	if s == Forwarding {
		replication, forwarding = cmp.Or(fixed, "path"), varied
	}
	v.Replication, err = policy.ParseReplication(replication)
	if err != nil {
		return v, err
	}
	if s != Forwarding && forwarding == "" {
		forwarding = "random"
		if strings.HasPrefix(v.Replication.String(), "balanced") {
			forwarding = "guided"
		}
	}
	v.Forwarding, err = policy.ParseForwarding(forwarding)
	return v, err
}

// Sweep lists the SPECs that the scenario's paper compares, and then peerd's own.
func (s Scenario) Sweep() (specs []string) {
	add := func(format string, values ...float64) {
		for _, value := range values {
			specs = append(specs, fmt.Sprintf(format, value))
		}
	}
	switch s {
	case History:
		for _, row := range historyTable {
			specs = append(specs, row.spec)
		}
	case Thermal:
		add("path-random:p=%g", 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
		add("adaptive:mean=%g", 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
		for _, mu := range []string{"-0.5", "0", "0.5"} {
			add("thermal:mu="+mu+",lambda=%g", 1, 5, 10, 20)
		}
	case Forwarding:
		return []string{
			"random", "high-degree", "low-degree", "high-degree:fade=4", "low-degree:fade=4",
			"hybrid:high=4,low=0", "hybrid:high=4,low=4", "random:revisit=false", "high-degree:revisit=false", "guided",
		}
	}
	return append(specs, "balanced")
}
