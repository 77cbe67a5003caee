package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"peerd/internal/lab/sim/scatter"
)

func (a *app) simPartsCommand() *cobra.Command {
	e, fills := scatter.Defaults(), scatter.DefaultFills()
	cmd := &cobra.Command{
		Use:   "parts",
		Short: "Compare the chance of losing a file in parts with that under random placement",
		Long: `Other files fill a pool, and then one file is put in parts, with three copies. Its
holders are lost one at a time, and empty peers take their places. The file is looked
at after the put, once no copy moves any more, and after the last repair.`,
		Example: "  peerctl sim parts --runs 5\n  peerctl sim parts --fill 0.8 --capacity 200 --json",
		Args:    exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := e.Check(fills); err != nil {
				return usageError{err}
			}
			return a.simulateParts(cmd.Context(), e, fills)
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.IntVar(&e.Runs, "runs", e.Runs, "average `N` runs")
	f.Uint64Var(&e.Seed, "seed", e.Seed, "the first run's seed `S`")
	f.IntVar(&e.Peers, "peers", e.Peers, "`N` peers")
	f.IntVar(&e.Parts, "parts", e.Parts, "the file has `N` parts")
	f.IntVar(&e.Capacity, "capacity", e.Capacity, "a peer has room for `N` parts")
	f.Float64SliceVar(&fills, "fill", fills, "the `SHARES` of the pool that other files take, one for each experiment")
	f.Lookup("fill").DefValue = fmt.Sprint(fills) // without six decimals
	f.IntVar(&e.Losses, "losses", e.Losses, "lose and repair `N` of the file's holders")
	return cmd
}

func (a *app) simulateParts(ctx context.Context, e scatter.Experiment, fills []float64) error {
	rows := [][]string{{"FILL", "STAGE", "HOLDERS", "SETS", "LOSS", "RANDOM"}}
	for i, fill := range fills {
		note("%d/%d  --fill %v", i+1, len(fills), fill)
		results, err := e.Run(ctx, fill)
		if err != nil {
			return err
		}
		for _, r := range results {
			rows = append(rows, partsRow(r))
			if !a.json {
				continue
			}
			if err := printJSON(r); err != nil {
				return err
			}
		}
	}
	if a.json {
		return nil
	}
	if err := printRows(rows...); err != nil {
		return err
	}
	note("HOLDERS have any part of the file, and SETS counts the distinct sets of one part's holders.")
	note("LOSS is the chance that three peers failing at once lose the file, and RANDOM the same if each part were placed at random.")
	return nil
}

func partsRow(r scatter.Result) []string {
	return []string{
		fmt.Sprintf("%.4g%%", 100*r.Fill), string(r.Stage), fmt.Sprintf("%.1f", r.Holders), fmt.Sprintf("%.1f", r.Sets),
		fmt.Sprintf("%.4f%%", 100*r.Loss), fmt.Sprintf("%.4f%%", 100*r.RandomLoss),
	}
}
