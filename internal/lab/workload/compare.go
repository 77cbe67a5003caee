package workload

import (
	"context"
	"sync/atomic"

	"peerd/deploy/testbed"
)

// Prepare gives every peer a replication policy, an empty store and no memory
// of earlier requests, so that runs can be compared. It restarts them unless
// they are in that state already.
func Prepare(ctx context.Context, bed *testbed.Testbed, replication string, note func(string)) error {
	wanted, err := parseSpecs(replication, "")
	if err != nil {
		return err
	}
	var stale atomic.Bool
	err = bed.Each(ctx, func(ctx context.Context, i int) error {
		status, err := bed.Client(i).Status(ctx)
		if status.Files > 0 || status.Policy != wanted.Replication.String() {
			stale.Store(true)
		}
		return err
	})
	// The config file must agree too, since churn restarts peers.
	written, _ := parseSpecs(bed.Setting("policy"), "")
	upToDate := !stale.Load() && written.Replication.String() == wanted.Replication.String()
	if err != nil || upToDate {
		return err
	}
	note("restarting the peers with empty stores")
	return bed.Reset(ctx, map[string][]string{"policy": {replication}})
}
