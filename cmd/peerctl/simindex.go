package main

import (
	"bytes"
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"peerd/internal/lab/sim/keyword"
	"peerd/internal/lab/sim/report"
)

func (a *app) simIndexCommand() *cobra.Command {
	e := &keyword.Experiment{Config: keyword.Defaults()}
	var only []string
	var svg string
	cmd := &cobra.Command{
		Use:     "index",
		Short:   "Compare the schemes that spread the load of popular search words",
		Example: "  peerctl sim index --svg load.svg\n  peerctl sim index --only all --clustered",
		Args:    exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			variants, err := indexVariants(only)
			if err != nil {
				return usageError{err}
			}
			if err := checkPlotPath(svg); err != nil {
				return usagef("--svg: %w", err)
			}
			if err := e.Check(); err != nil {
				return usageError{err}
			}
			return a.simulateIndex(cmd.Context(), e, variants, svg)
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&only, "only", nil, "run this `VARIANT`: none, active, active+pointers, all, pcache or ead; repeatable")
	f.IntVar(&e.Runs, "runs", e.Runs, "average `N` runs")
	f.Uint64Var(&e.Seed, "seed", e.Seed, "the first run's seed `S`")
	f.StringVar(&svg, "svg", "", "write a plot of the load per peer to `FILE`")
	f.BoolVar(&e.Clustered, "clustered", false, "let most queries come from a few peers that are adjacent on the ring")
	f.IntVar(&e.Peers, "peers", e.Peers, "`N` peers")
	f.IntVar(&e.Keywords, "keywords", e.Keywords, "`N` keywords")
	f.IntVar(&e.Queries, "queries", e.Queries, "`N` queries a run, 50 to a simulated second")
	f.Float64Var(&e.Zipf, "zipf", e.Zipf, "ask for the i-th keyword in proportion to 1/i^`A`")
	f.Float64Var(&e.Hot, "hot", e.Hot, "replicate a word of which a peer answers more than `N` sub-queries a run (the paper's µ)")
	f.Float64Var(&e.Chain, "chain", e.Chain, "give such a replica only to a peer that sends `N` a run (Tmin)")
	f.Float64Var(&e.Shed, "shed", e.Shed, "shed above a load of `N` a run (T0)")
	f.IntVar(&e.Replicas, "replicas", 0, "pcache places `N` replicas (default: as many as active)")
	f.Float64Var(&e.Churn, "churn", 0, "at each query, with probability `P`, a peer crashes and another joins")
	return cmd
}

func indexVariants(only []string) ([]keyword.Variant, error) {
	if len(only) == 0 {
		return keyword.Variants(), nil
	}
	variants := make([]keyword.Variant, len(only))
	for i, typed := range only {
		var err error
		variants[i], err = keyword.ParseVariant(typed)
		if err != nil {
			return nil, fmt.Errorf("--only: %w", err)
		}
	}
	return variants, nil
}

func (a *app) simulateIndex(ctx context.Context, e *keyword.Experiment, variants []keyword.Variant, svg string) error {
	var results []keyword.Result
	for i, v := range variants {
		note("%d/%d  %s", i+1, len(variants), v)
		result, err := e.Run(ctx, v)
		if err == nil && a.json {
			err = printJSON(result)
		}
		if err != nil {
			return err
		}
		results = append(results, result)
	}
	if !a.json {
		if err := printRows(report.KeywordTable(results)...); err != nil {
			return err
		}
		note("%s", report.KeywordLegend)
	}
	if svg == "" {
		return nil
	}
	var plot bytes.Buffer
	if err := report.KeywordSVG(&plot, results); err != nil {
		return err
	}
	return os.WriteFile(svg, plot.Bytes(), 0o666)
}
