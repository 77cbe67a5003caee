// Package workload drives a seeded series of puts, gets and searches through a
// testbed, with churn and partitions, and measures what comes of it. The
// simulator replays the same gets on the same graph for comparison.
package workload

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"peerd/policy"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

// Spec describes a workload. The same one on as many peers makes the same requests.
type Spec struct {
	Seed  uint64 `json:"seed"`
	Files int    `json:"files"`
	// Size is the files' mean, and SizeSpread the standard deviation of its logarithm.
	Size       int64   `json:"size"`
	SizeSpread float64 `json:"size_spread"`
	Copies     int     `json:"copies"`
	Gets       int     `json:"gets"`
	Searches   int     `json:"searches"`
	// Zipf is the exponent of the popularity of files and keywords; 0 is uniform demand.
	Zipf float64 `json:"zipf"`
	// Parallel is how many requests are under way at once.
	Parallel int `json:"parallel"`
	// Churn is the share of the peers that restart, one after another, during the requests.
	Churn float64 `json:"churn"`
	// Partition is the share of the peers that is cut off for the middle third of them.
	Partition float64 `json:"partition"`
	// Timeout is how long a get may go without progress; 0 leaves it to the daemon.
	Timeout time.Duration `json:"-"`
}

// Default returns a workload that takes a few seconds on a few peers.
func Default() Spec {
	return Spec{Seed: 1, Files: 50, Size: 16 << 10, Copies: 3, Gets: 1000, Searches: 100, Zipf: 1, Parallel: 4}
}

// Check names the first setting that is out of range.
func (s Spec) Check() error {
	var errs []error
	limit := func(name string, value, low, high float64) {
		if !(value >= low && value <= high) {
			errs = append(errs, fmt.Errorf("--%s must be from %.f to %s, not %v", name, low, plain(high), plain(value)))
		}
	}
	limit("files", float64(s.Files), 1, 100_000)
	limit("size", float64(s.Size), minSize, 1<<40)
	limit("size-spread", s.SizeSpread, 0, 3)
	limit("copies", float64(s.Copies), 1, wire.MaxCopies)
	limit("gets", float64(s.Gets), 1, 10_000_000)
	limit("searches", float64(s.Searches), 0, 10_000_000)
	limit("zipf", s.Zipf, 0, 10)
	limit("parallel", float64(s.Parallel), 1, 1024)
	limit("churn", s.Churn, 0, 1)
	limit("partition", s.Partition, 0, 0.5)
	if s.Timeout < 0 {
		errs = append(errs, errors.New("--timeout cannot be negative"))
	}
	return cmp.Or(errs...)
}

func plain(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }

// CheckSpecs checks a replication and a forwarding SPEC; empty ones are the daemon's defaults.
func CheckSpecs(replication, forwarding string) error {
	_, err := parseSpecs(replication, forwarding)
	return err
}

func parseSpecs(replication, forwarding string) (s walk.Settings, err error) {
	s.Replication, err = policy.ParseReplication(cmp.Or(replication, policy.DefaultReplication))
	if err == nil {
		s.Forwarding, err = policy.ParseForwarding(cmp.Or(forwarding, policy.DefaultForwarding))
	}
	return s, err
}
