package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"peerd/internal/lab/sim"
	"peerd/internal/lab/sim/report"
)

// wipeLine clears the terminal's line for the next count of progress.
const wipeLine = "\r\x1b[K"

func (a *app) simCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Compare policies on a simulated network; needs no daemon",
		Long: `sim runs the daemon's own gossip, walk and policy code on thousands of peers
in memory, and prints one row per variant. The same seed gives the same output.`,
		Example: `  peerctl sim history --only path --only balanced
  peerctl sim thermal --svg thermal.svg
  peerctl sim forwarding --topology links.csv --zipf 1 --runs 5`,
		Args: cobra.ArbitraryArgs,
		RunE: runGroup,
	}
	cmd.AddCommand(
		a.scenarioCommand(sim.History, "Compare policies by the load on hubs, hops and writes", "--only path --only balanced"),
		a.scenarioCommand(sim.Thermal, "Compare policies by how evenly stores fill", "--only thermal:lambda=5 --only balanced"),
		a.scenarioCommand(sim.Forwarding, "Compare the rules for a walker's next hop", "--only random --only guided"),
		a.simIndexCommand(),
		a.simRingCommand(),
		a.simPartsCommand(),
		a.simFaultsCommand(),
	)
	return cmd
}

func (a *app) scenarioCommand(s sim.Scenario, short, example string) *cobra.Command {
	o := &simOptions{Config: sim.Defaults(s)}
	cmd := &cobra.Command{
		Use:     string(s),
		Short:   short,
		Example: fmt.Sprintf("  peerctl sim %s %s", s, example),
		Args:    exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			variants, err := o.resolve(cmd.Flags())
			if err != nil {
				return usageError{err}
			}
			return a.simulate(cmd.Context(), o, variants)
		},
	}
	o.register(cmd.Flags())
	return cmd
}

func (a *app) simulate(ctx context.Context, o *simOptions, variants []sim.Variant) error {
	if caution := o.Caution(); caution != "" {
		note("%s", caution)
	}
	if os.Getenv("GOGC") == "" { // at Go's default, collecting takes a quarter of a run
		debug.SetGCPercent(300)
	}
	var results []sim.Result
	for i, v := range variants {
		result, err := runVariant(ctx, o.Config, v, fmt.Sprintf("%d/%d  %s with %s", i+1, len(variants), v.Replication, v.Forwarding))
		if err == nil && a.json {
			err = printJSON(result)
		}
		if err != nil {
			return err
		}
		results = append(results, result)
	}
	if !a.json {
		if err := printRows(report.Table(o.Scenario, results)...); err != nil {
			return err
		}
		note("%s", report.Legend(o.Scenario, results))
	}
	if o.svg == "" {
		return nil
	}
	var svg bytes.Buffer
	if err := report.SVG(&svg, o.Scenario, results); err != nil {
		return err
	}
	return os.WriteFile(o.svg, svg.Bytes(), 0o666)
}

// runVariant shows a percentage on a terminal, and elsewhere one line.
func runVariant(ctx context.Context, cfg sim.Config, v sim.Variant, label string) (sim.Result, error) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		note("%s", label)
		return sim.Run(ctx, cfg, v, nil)
	}
	defer fmt.Fprint(os.Stderr, wipeLine)
	return sim.Run(ctx, cfg, v, func(share float64) { fmt.Fprintf(os.Stderr, "%s%3.0f%%  %.70s", wipeLine, 100*share, label) })
}
