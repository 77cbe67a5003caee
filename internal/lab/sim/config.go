package sim

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"peerd/internal/lab/topology"
	"peerd/protocol/wire"
)

// Config describes an experiment. Start from [Defaults].
type Config struct {
	Scenario Scenario
	// Topology makes each run's graph; it may ignore Peers.
	Topology topology.Generator
	Peers    int
	Files    int
	// Copies is how many peers pin each file at the start.
	Copies   int
	Searches int
	// Capacity is a peer's room, in average files; 0 is unlimited.
	Capacity     int
	Walkers, TTL int
	// Zipf is the exponent of the files' popularity; 0 is uniform demand.
	Zipf float64
	// SizeSpread and CapacitySpread are the standard deviations of the
	// logarithms of file sizes and capacities. The means do not change.
	SizeSpread, CapacitySpread float64
	// Churn is the probability, at each search, that some peer leaves for a while.
	Churn       float64
	GossipDelay time.Duration
	// Full starts every cache full of files that nobody asks for.
	Full bool
	// LRU evicts the file that was read longest ago, not the oldest.
	LRU bool
	// Runs is how many runs are averaged, with seeds from Seed up.
	Runs int
	Seed uint64
}

// Defaults returns the set-up of a scenario's paper.
func Defaults(s Scenario) Config {
	c := Config{
		Scenario: s, Topology: topology.GLP, Peers: 10000, Files: 100, Copies: 10, Searches: 50000,
		Capacity: 20, Walkers: 16, TTL: 100, Runs: 1, Seed: 1,
	}
	switch s {
	case Thermal:
		c.Capacity = 40
	case Forwarding:
		c.Topology, c.Capacity, c.TTL = topology.BarabasiAlbert, 0, 500
	}
	return c
}

// Check names the first setting that is out of range.
func (c Config) Check() error {
	if c.Full && c.Capacity == 0 {
		return errors.New("caches of unlimited capacity cannot be full; set a capacity")
	}
	storesCanFill := !c.Full && c.Capacity != 0
	if c.Scenario == Thermal && !storesCanFill {
		return errors.New("the thermal scenario measures stores as they fill: they need a capacity, and cannot start full")
	}
	return cmp.Or(
		within("peers", c.Peers, 2, 2_000_000),
		within("files", c.Files, 1, 1_000_000),
		within("copies", c.Copies, 1, 1_000_000),
		within("searches", c.Searches, 1, 100_000_000),
		within("capacity", c.Capacity, 0, 1_000_000),
		within("zipf", c.Zipf, 0, 10),
		within("size spread", c.SizeSpread, 0, 3),
		within("capacity spread", c.CapacitySpread, 0, 3),
		within("churn", c.Churn, 0, 1),
		within("gossip delay", c.GossipDelay, 0, time.Hour),
		within("runs", c.Runs, 1, 1000),
		checkWalkers(c.Walkers, c.TTL),
	)
}

// Caution says why a valid set-up will give misleading figures, if it will.
func (c Config) Caution() string {
	if c.Capacity == 0 {
		return ""
	}
	const cure = "; use fewer files or copies, or more capacity"
	switch load := float64(c.Files) * float64(min(c.Copies, c.Peers)) / float64(c.Peers) / float64(c.Capacity); {
	case load > 1:
		return fmt.Sprintf("the initial copies need %.1f times the room there is, so some files will be missing", load) + cure
	case c.Scenario == Thermal && load >= MarkLoads[0]:
		return fmt.Sprintf("the initial copies alone make a mean load of %.3g, so figures up to that load say nothing of a policy", load) + cure
	}
	return ""
}

func checkWalkers(walkers, ttl int) error {
	return cmp.Or(within("walkers", walkers, 1, wire.MaxWalkers), within("ttl", ttl, 1, wire.MaxTTL))
}

func within[T cmp.Ordered](name string, value, low, high T) error {
	if value >= low && value <= high {
		return nil
	}
	return fmt.Errorf("%s must be from %v to %v, not %v", name, low, high, value)
}
