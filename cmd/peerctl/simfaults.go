package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strconv"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"peerd/internal/lab/faults"
	"peerd/internal/text"
)

// faultOptions are the flags of `sim faults`.
type faultOptions struct {
	faults.Config
	seed      uint64
	runs      int
	duration  string
	kinds     []string
	trace     bool
	keepGoing bool
}

func (a *app) simFaultsCommand() *cobra.Command {
	o := faultOptions{Config: faults.Defaults()}
	cmd := &cobra.Command{
		Use:   "faults",
		Short: "Run whole peers under crashes, lost disks and partitions, and check what peerd promises",
		Long: `Each run is a small network with the daemon's own logic, on a simulated network,
clock and disk. Users put, get, remove and list while faults strike, and every
answer is checked. It exits 1 at the first seed that breaks a promise. That seed
with the same flags replays the failure exactly, and --trace shows it.`,
		Example: "  peerctl sim faults --runs 1000\n  peerctl sim faults --seed 17 --trace\n  peerctl sim faults --faults crash,partition --peers 12",
		Args:    exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.trace && !cmd.Flags().Changed("runs") {
				o.runs = 1
			}
			if err := o.resolve(cmd.Flags().Changed("faults")); err != nil {
				return usageError{err}
			}
			return a.simulateFaults(cmd.Context(), o)
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.IntVar(&o.runs, "runs", 100, "run `N` seeds")
	f.Uint64Var(&o.seed, "seed", 1, "the first run's seed `S`")
	f.IntVar(&o.Peers, "peers", 0, fmt.Sprintf("`N` peers, from %d to %d (default 4 to 8, by the seed)", faults.MinPeers, faults.MaxPeers))
	f.StringVar(&o.duration, "duration", text.Duration(o.Duration), "let faults strike for `D` of simulated time, from 1s to 1d")
	f.StringSliceVar(&o.kinds, "faults", nil, fmt.Sprintf("the `KINDS` that each seed picks from, or none (default all of %v)", faults.AllFaults()))
	f.BoolVar(&o.trace, "trace", false, "run one seed, and write its faults, commands and logs to standard error")
	f.BoolVar(&o.keepGoing, "keep-going", false, "go on after a seed that breaks a promise")
	return cmd
}

func (o *faultOptions) resolve(kindsGiven bool) (err error) {
	if o.runs < 1 {
		return fmt.Errorf("--runs must be at least 1, not %d", o.runs)
	}
	if o.trace && o.runs > 1 {
		return fmt.Errorf("--trace shows one run, so leave out --runs %d", o.runs)
	}
	o.Duration, err = text.ParseDuration(o.duration)
	if err != nil {
		return fmt.Errorf("--duration: %w", err)
	}
	if kindsGiven {
		o.Faults, err = faults.ParseFaults(o.kinds)
		if err != nil {
			return fmt.Errorf("--faults: %w", err)
		}
	}
	return o.Check()
}

// faultSummary is the last line of the output.
type faultSummary struct {
	Runs   int `json:"runs"`
	Failed int `json:"failed"`
	faults.Counts
}

func (a *app) simulateFaults(ctx context.Context, o faultOptions) error {
	if os.Getenv("GOGC") == "" { // a run's heap is small, so at Go's default it would be collected all the time
		debug.SetGCPercent(800)
	}
	trace := bufio.NewWriter(os.Stderr)
	if o.trace {
		o.Trace = trace
	}
	var summary faultSummary
	var firstFailed uint64
	var printErr error
	// Without a terminal the count goes nowhere.
	progress := io.Discard
	if term.IsTerminal(int(os.Stderr.Fd())) && !o.trace {
		progress = os.Stderr
	}
	runErr := faults.RunMany(ctx, o.Config, o.seed, o.runs, func(r faults.Result) bool {
		_ = trace.Flush() // nobody is left to tell if standard error fails
		fmt.Fprint(progress, wipeLine)
		summary.Runs++
		summary.Add(r.Counts)
		if r.Violation != nil {
			if summary.Failed == 0 {
				firstFailed = r.Seed
			}
			summary.Failed++
			printErr = a.printViolation(r)
		}
		fmt.Fprintf(progress, "%d of %d seeds, %d failed", summary.Runs, o.runs, summary.Failed)
		return printErr == nil && (r.Violation == nil || o.keepGoing)
	})
	fmt.Fprint(progress, wipeLine)
	if err := errors.Join(printErr, a.printFaultSummary(summary), runErr); err != nil || summary.Failed == 0 {
		return err
	}
	return fmt.Errorf("%d of %d seeds broke a promise; replay one with the same flags and --seed %d --runs 1 --trace",
		summary.Failed, summary.Runs, firstFailed)
}

func (a *app) printViolation(r faults.Result) error {
	if a.json {
		return printJSON(r)
	}
	_, err := fmt.Printf("seed %d: %v\n", r.Seed, r.Violation)
	return err
}

func (a *app) printFaultSummary(s faultSummary) error {
	if a.json {
		return printJSON(s)
	}
	var cells []string
	for _, count := range []int{s.Runs, s.Failed, s.Faults, s.Puts, s.Removals, s.Gets, s.Listings, s.Unsure} {
		cells = append(cells, strconv.Itoa(count))
	}
	return printRows([]string{"SEEDS", "FAILED", "FAULTS", "PUTS", "REMOVALS", "GETS", "LISTINGS", "UNSURE"}, cells)
}
