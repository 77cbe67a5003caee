package main

import (
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"peerd/deploy/testbed"
	"peerd/internal/text"
)

func (t *testbedApp) statusCommand() *cobra.Command {
	var over time.Duration
	cmd := &cobra.Command{
		Use:   "status",
		Short: "List the peers, and what they use of the machine",
		Example: `  peerctl testbed status
  peerctl testbed status --over 5m`,
		Args: exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if over < 0 {
				return usagef("--over cannot be negative")
			}
			bed, err := testbed.Open(t.dir)
			if err != nil {
				return err
			}
			peers, err := bed.Status(cmd.Context(), over)
			if err != nil {
				return err
			}
			defer noteTotals(bed.Summary(), peers, over > 0)
			return t.printPeers(peers, over > 0)
		},
	}
	cmd.Flags().DurationVar(&over, "over", 0, "watch for this `DURATION`, and add each peer's mean CPU and traffic")
	return cmd
}

func (t *testbedApp) printPeers(peers []testbed.Peer, watched bool) error {
	header := []string{"PEER", "STATE", "HTTP", "NEIGHBOURS", "CONNECTIONS", "FILES", "USED", "MEMORY"}
	if watched {
		header = append(header, "CPU", "TRAFFIC")
	}
	return printList(t.app, peers, "", header, func(p testbed.Peer) []string {
		if p.State == "stopped" {
			return []string{strconv.Itoa(p.Peer), p.State, "-", "-", "-", "-", "-", "-", "-", "-"}[:len(header)]
		}
		return []string{
			strconv.Itoa(p.Peer), p.State, p.HTTP, strconv.Itoa(p.Neighbours), strconv.Itoa(p.Connections), strconv.Itoa(p.Files),
			text.Size(p.UsedBytes), text.Size(int64(p.MemoryBytes)), fmt.Sprintf("%.3f%%", 100*p.Cores), text.Size(int64(p.Traffic)) + "/s",
		}[:len(header)]
	})
}

func noteTotals(s testbed.Summary, peers []testbed.Peer, watched bool) {
	var sum testbed.Peer
	states := map[string]int{}
	for _, p := range peers {
		states[p.State]++
		sum.MemoryBytes, sum.Cores, sum.Traffic = sum.MemoryBytes+p.MemoryBytes, sum.Cores+p.Cores, sum.Traffic+p.Traffic
	}
	note("%d of %s are ready (driver %s, topology %s)", states["ready"], count(s.Peers, "peer"), s.Driver, s.Topology)
	if running := float64(s.Peers - states["stopped"]); watched && running > 0 {
		note("the mean peer: %.3f%% of a core, %.1f MiB of anonymous memory, %.2f KiB/s sent and received",
			100*sum.Cores/running, sum.MemoryBytes/running/(1<<20), sum.Traffic/running/(1<<10))
	}
	if s.Prometheus != "" {
		note("Prometheus is at %s", s.Prometheus)
	}
}
