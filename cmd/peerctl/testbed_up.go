package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"peerd/deploy/testbed"
	"peerd/internal/cli"
	"peerd/internal/lab/sim"
	"peerd/internal/lab/workload"
	"peerd/internal/text"
)

// selfFormed is the topology in which peers pick their own neighbours.
const selfFormed = "self"

type upOptions struct {
	testbed.Options
	seed                      uint64
	policy, forward, capacity string
	settings                  []string
	noStart                   bool
}

func (t *testbedApp) upCommand() *cobra.Command {
	o := new(upOptions)
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Make a testbed with a fresh key, and wait until its peers are ready",
		Example: `  peerctl testbed up --peers 200 --topology glp --policy thermal
  peerctl testbed up --driver process --topology links.csv --set walkers=8`,
		Args: exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			o.Dir, o.Note = t.dir, func(message string) { note("%s", message) }
			if err := cmp.Or(o.resolveSettings(), o.resolveGraph(cmd.Flags())); err != nil {
				return usageError{err}
			}
			return t.up(cmd.Context(), o)
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.IntVar(&o.Peers, "peers", 10, "run `N` peers")
	f.StringVar(&o.Topology, "topology", selfFormed, "self (peers pick their neighbours), glp, ba, random, or a `FILE` with two peer numbers a line")
	f.Uint64Var(&o.seed, "seed", 1, "the seed `S` of a generated topology")
	f.StringVar(&o.Driver, "driver", "compose", "the `DRIVER`: compose or process")
	f.StringVar(&o.policy, "policy", "", "the peers' replication `SPEC` (default: the daemon's)")
	f.StringVar(&o.forward, "forward", "", "the peers' forwarding `SPEC` (default: the daemon's)")
	f.StringVar(&o.capacity, "capacity", "2MiB", "each peer's quota, a `SIZE`")
	f.StringArrayVar(&o.settings, "set", nil, "give every peer this other setting, as `KEY=VALUE`; repeatable")
	f.StringVar(&o.Prometheus, "prometheus", "auto", "`WHICH` Prometheus to run: auto, off, an image or the path of a binary")
	f.StringVar(&o.Peerd, "peerd", "", "the daemon's `BINARY` (default: the one beside peerctl, or on the PATH)")
	f.StringVar(&o.Image, "image", "", "run this `IMAGE`, not one made from the binary")
	f.StringVar(&o.Subnet, "subnet", "", "the containers' `SUBNET` (default: a free one in 10.128.0.0/9)")
	f.BoolVar(&o.noStart, "no-start", false, "write the files and make the image, but start nothing")
	return cmd
}

func (o *upOptions) resolveSettings() error {
	o.Settings = map[string][]string{}
	for _, pair := range o.settings {
		key, value, ok := strings.Cut(pair, "=")
		key = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key)), "_", "-")
		if !ok || key == "" {
			return fmt.Errorf("--set takes KEY=VALUE, not %q", pair)
		}
		o.Settings[key] = append(o.Settings[key], strings.TrimSpace(value))
	}
	for key, value := range map[string]string{"policy": o.policy, "forward": o.forward, "capacity": o.capacity} {
		if o.Settings[key] != nil {
			return fmt.Errorf("%s has a flag of its own; use --%[1]s", key)
		}
		if value != "" {
			o.Settings[key] = []string{value}
		}
	}
	if _, err := text.ParseSize(o.capacity); err != nil {
		return fmt.Errorf("--capacity: %w", err)
	}
	return workload.CheckSpecs(o.policy, o.forward)
}

// resolveGraph reads the topology as the simulator's commands do.
func (o *upOptions) resolveGraph(f *pflag.FlagSet) error {
	if strings.EqualFold(o.Topology, selfFormed) {
		return nil
	}
	shared := simOptions{Config: sim.Config{Peers: o.Peers}, topology: o.Topology}
	if err := shared.resolveTopology(f.Changed("peers")); err != nil {
		return err
	}
	o.Peers = shared.Peers
	if o.Peers >= 2 && o.Peers <= testbed.MaxPeers {
		o.Graph = shared.Topology(o.Peers, rand.New(rand.NewPCG(o.seed, 0)))
	}
	return nil
}

func (t *testbedApp) up(ctx context.Context, o *upOptions) error {
	began := time.Now()
	bed, unlock, err := testbed.Create(ctx, o.Options)
	if err != nil {
		return err
	}
	defer unlock()
	summary := bed.Summary()
	if o.noStart {
		return printResult(t.app, summary, fmt.Sprintf("wrote %s in %s", count(summary.Peers, "peer"), t.dir))
	}
	note("starting %s", count(summary.Peers, "peer"))
	if err := bed.Start(ctx); err != nil {
		note("the testbed is left as it is; `peerctl testbed down --dir %s` removes it", cli.Quote(t.dir))
		return err
	}
	took := time.Since(began)
	if summary.Prometheus != "" {
		note("Prometheus is at %s", summary.Prometheus)
	}
	return printResult(t.app, struct {
		testbed.Summary
		Seconds float64 `json:"seconds"`
	}{summary, took.Seconds()}, fmt.Sprintf("%s are ready after %.1f s", count(summary.Peers, "peer"), took.Seconds()))
}
