package main

import (
	"bytes"
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"peerd/internal/lab/sim/report"
	"peerd/internal/lab/sim/waon"
)

func (a *app) simRingCommand() *cobra.Command {
	cfg := waon.Defaults()
	var only []string
	var svg string
	cmd := &cobra.Command{
		Use:   "ring",
		Short: "Compare the name ring with Chord and with the Waon paper's rules",
		Long: `Form a ring on a square lattice, insert all names at once, let it come to rest,
and measure it. The three variants with the paper's rule move records for
thousands of steps, which takes minutes; chord and default take seconds.`,
		Example: "  peerctl sim ring --only chord --only default --svg ring.svg\n  peerctl sim ring --peers 256 --names 2560 --churn 0.01",
		Args:    exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			variants, err := waon.Variants(only...)
			if err != nil {
				return usagef("--only: %w", err)
			}
			if err := checkPlotPath(svg); err != nil {
				return usagef("--svg: %w", err)
			}
			if err := cfg.Check(); err != nil {
				return usageError{err}
			}
			return a.simulateRing(cmd.Context(), cfg, variants, svg)
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&only, "only", nil, "run this `VARIANT`: chord, chord-balanced, waon-random-join, waon, default or chord-sides; repeatable")
	f.IntVar(&cfg.Runs, "runs", cfg.Runs, "average `N` runs")
	f.Uint64Var(&cfg.Seed, "seed", cfg.Seed, "the first run's seed `S`")
	f.StringVar(&svg, "svg", "", "write plots to `FILE`")
	f.IntVar(&cfg.Peers, "peers", cfg.Peers, "`N` peers")
	f.IntVar(&cfg.Names, "names", cfg.Names, "`N` names")
	f.IntVar(&cfg.Steps, "steps", cfg.Steps, "give the ring at most `N` steps to come to rest")
	f.Float64Var(&cfg.Churn, "churn", 0, "then replace this `SHARE` of the peers in each step, such as 0.01")
	f.IntVar(&cfg.ChurnSteps, "churn-steps", cfg.ChurnSteps, "keep that up for `N` steps")
	return cmd
}

func (a *app) simulateRing(ctx context.Context, cfg waon.Config, variants []waon.Variant, svg string) error {
	var results []waon.Result
	for i, v := range variants {
		result, err := runRingVariant(ctx, cfg, v, fmt.Sprintf("%d/%d  %s", i+1, len(variants), v.Name))
		if err == nil && a.json {
			err = printJSON(result)
		}
		if err != nil {
			return err
		}
		results = append(results, result)
	}
	if !a.json {
		if err := printRows(report.RingTable(results)...); err != nil {
			return err
		}
		note("%s", report.RingLegend(results))
	}
	if svg == "" {
		return nil
	}
	var plots bytes.Buffer
	if err := report.RingSVG(&plots, results); err != nil {
		return err
	}
	return os.WriteFile(svg, plots.Bytes(), 0o666)
}

// runRingVariant counts the steps on a terminal, and elsewhere shows one line.
func runRingVariant(ctx context.Context, cfg waon.Config, v waon.Variant, label string) (waon.Result, error) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		note("%s", label)
		return waon.Run(ctx, cfg, v, nil)
	}
	fmt.Fprint(os.Stderr, wipeLine, label)
	defer fmt.Fprint(os.Stderr, wipeLine)
	return waon.Run(ctx, cfg, v, func(step int) { fmt.Fprintf(os.Stderr, "%s%s  step %d", wipeLine, label, step) })
}
