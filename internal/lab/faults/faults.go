// Package faults runs whole peers under faults, and checks what peerd promises.
//
// A run is a small network of peers with the daemon's own logic: gossip, walkers,
// both rings, copies, and the use cases. Only the network, the clocks and the
// disks are models. A run has three phases:
//
//  1. The peers form a network.
//  2. Users put, get, remove and list, while faults strike. Every answer is
//     checked against the history of what was acknowledged.
//  3. The faults stop. The network must come to rest, with every file whole.
//
// Everything follows from one seed, so a failure replays exactly.
// docs/internals/simulation.md has the faults and the invariants.
package faults

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

// The bounds of [Config.Peers]. A ring needs three peers to outlive any fault.
const (
	MinPeers = 3
	MaxPeers = 64
)

// Config describes a run, but for its seed.
type Config struct {
	// Peers is the size of the network. With 0 the seed picks it, from 4 to 8.
	Peers int
	// Duration is how long the faults go on, in simulated time.
	Duration time.Duration
	// Faults are the kinds that may strike. Each seed picks some of them, since
	// a run with all at once would acknowledge little, and so check little.
	Faults []Fault
	// Trace, if set, is given every fault, operation and line of the peers' logs.
	Trace io.Writer
	// Digest has the run hash every message and write; see [Result.Digest].
	Digest bool
}

// Defaults returns the settings that the tests and `peerctl sim faults` use.
func Defaults() Config { return Config{Duration: 2 * time.Minute, Faults: AllFaults()} }

// Check says what is wrong with the settings.
func (c Config) Check() error {
	if c.Peers != 0 && (c.Peers < MinPeers || c.Peers > MaxPeers) {
		return fmt.Errorf("--peers must be from %d to %d, not %d", MinPeers, MaxPeers, c.Peers)
	}
	if c.Duration < time.Second || c.Duration > 24*time.Hour {
		return fmt.Errorf("--duration must be from 1s to 24h, not %v", c.Duration)
	}
	return nil
}

// Fault is a kind of accident.
type Fault string

// The kinds of fault.
const (
	Crash         Fault = "crash"
	Restart       Fault = "restart"
	LongAbsence   Fault = "long-absence"
	LostDisk      Fault = "lost-disk"
	RestoreBackup Fault = "restore"
	SlowDisk      Fault = "slow-disk"
	FullDisk      Fault = "full-disk"
	ClockStep     Fault = "clock"
	Partition     Fault = "partition"
	OneWay        Fault = "one-way"
	Loss          Fault = "loss"
	Reordering    Fault = "reordering"
)

// AllFaults lists every kind.
func AllFaults() []Fault {
	return []Fault{Crash, Restart, LongAbsence, LostDisk, RestoreBackup, SlowDisk, FullDisk, ClockStep, Partition, OneWay, Loss, Reordering}
}

// ParseFaults reads names of kinds. "none" stands for no kind at all.
func ParseFaults(names []string) ([]Fault, error) {
	if len(names) == 0 {
		return nil, fmt.Errorf("name some of %v, or none", AllFaults())
	}
	var faults []Fault
	for _, name := range names {
		fault := Fault(strings.ToLower(strings.TrimSpace(name)))
		if fault == "none" {
			continue
		}
		if !slices.Contains(AllFaults(), fault) {
			return nil, fmt.Errorf("%q is no fault; choose from %v, or none", name, AllFaults())
		}
		faults = append(faults, fault)
	}
	return faults, nil
}

// Invariant names a promise that a run checks.
type Invariant string

// The invariants.
const (
	// Durable: no acknowledged file is lost while one of its holders' disks survives.
	Durable Invariant = "durable"
	// StaysRemoved: no removed file comes back.
	StaysRemoved Invariant = "stays-removed"
	// Current: a listing that passes as whole is whole, and a get by name sees the last acknowledged put.
	Current Invariant = "current"
	// KeepsVersions: a version that is kept is never lost, and one that was pruned never comes back.
	KeepsVersions Invariant = "keeps-versions"
	// LeavesNothing: a put in parts that was not acknowledged is finished with its name, or leaves nothing on any peer.
	LeavesNothing Invariant = "leaves-nothing"
	// Converges: once the faults stop, every file has exactly its copies, and then nothing moves.
	Converges Invariant = "converges"
	// Runs: every peer starts, stops and answers, and none blames another or panics.
	Runs Invariant = "runs"
)

// Violation is the first broken promise of a run.
type Violation struct {
	Invariant Invariant `json:"invariant"`
	// Seconds is the simulated time since the run began.
	Seconds float64 `json:"seconds"`
	Detail  string  `json:"detail"`
}

func (v *Violation) Error() string {
	return fmt.Sprintf("%s, at %.3f s: %s", v.Invariant, v.Seconds, v.Detail)
}

// Counts say how much a run has put to the test.
type Counts struct {
	Faults int `json:"faults"`
	// Puts and Removals count those that were acknowledged.
	Puts     int `json:"puts"`
	Removals int `json:"removals"`
	// Gets and Listings count those that gave a definite answer, which was checked.
	Gets     int `json:"gets"`
	Listings int `json:"listings"`
	// VersionLists counts the lists of a name's versions that were checked, Restores
	// those that were acknowledged, and Pruned the versions reported as removed.
	VersionLists int `json:"version_lists"`
	Restores     int `json:"restores"`
	Pruned       int `json:"pruned"`
	// SplitPuts counts those of Puts that were in parts, and Unpins the pins of such files that were ended.
	SplitPuts int `json:"split_puts"`
	Unpins    int `json:"unpins"`
	// Interrupted counts the puts in parts that were given up, failed or met a crash, and PoolFull those of them that found no room.
	Interrupted int `json:"interrupted"`
	PoolFull    int `json:"pool_full"`
	// Unsure counts the operations that failed, or said that they might be incomplete.
	Unsure int `json:"unsure"`
}

// Add adds another run's counts.
func (c *Counts) Add(other Counts) {
	c.Faults += other.Faults
	c.Puts += other.Puts
	c.Removals += other.Removals
	c.Gets += other.Gets
	c.Listings += other.Listings
	c.VersionLists += other.VersionLists
	c.Restores += other.Restores
	c.Pruned += other.Pruned
	c.SplitPuts += other.SplitPuts
	c.Unpins += other.Unpins
	c.Interrupted += other.Interrupted
	c.PoolFull += other.PoolFull
	c.Unsure += other.Unsure
}

// Result is the outcome of one run.
type Result struct {
	Seed  uint64 `json:"seed"`
	Peers int    `json:"peers"`
	Counts
	// Violation is nil if every promise held.
	Violation *Violation `json:"violation,omitempty"`
	// Digest is equal for two runs only if all their messages and writes were, in
	// content, order and time. It is 0 without [Config.Digest].
	Digest uint64 `json:"digest,omitempty"`
}
