package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"peerd/deploy/testbed"
	"peerd/internal/lab/workload"
	"peerd/internal/lab/workload/report"
	"peerd/internal/text"
)

type runOptions struct {
	workload.Spec
	policies   []string
	size, html string
}

func (t *testbedApp) runCommand() *cobra.Command {
	o := &runOptions{Spec: workload.Default()}
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Drive a seeded workload and report on it, for one policy or several",
		Long: `run puts files on the testbed's peers, gets and searches them, and checks afterwards
that nothing is missing. The simulator's prediction stands beside the measurement.
It exits with 6 if a request failed outside a partition, or something is missing.`,
		Example: `  peerctl testbed run --gets 5000 --churn 0.2
  peerctl testbed run --policy path --policy thermal --policy balanced --html report.html`,
		Args: exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := o.resolve(); err != nil {
				return usageError{err}
			}
			return t.locked(func(bed *testbed.Testbed) error { return t.compare(cmd.Context(), bed, o) })
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&o.policies, "policy", nil, "empty every store and run with this replication `SPEC`; repeat it to compare")
	f.StringVar(&o.html, "html", "", "write a page with plots to `FILE`")
	f.Uint64Var(&o.Seed, "seed", o.Seed, "the workload's seed `S`")
	f.IntVar(&o.Files, "files", o.Files, "put `N` files")
	f.StringVar(&o.size, "size", text.Size(o.Size), "the files' mean `SIZE`")
	f.Float64Var(&o.SizeSpread, "size-spread", 0, "make file sizes log-normal, with this `SIGMA`")
	f.IntVar(&o.Copies, "copies", o.Copies, "keep `N` durable copies of each file")
	f.IntVar(&o.Gets, "gets", o.Gets, "make `N` gets")
	f.IntVar(&o.Searches, "searches", o.Searches, "make `N` keyword searches among them")
	f.Float64Var(&o.Zipf, "zipf", o.Zipf, "ask for the i-th file or keyword in proportion to 1/i^`A`; 0 is uniform")
	f.IntVar(&o.Parallel, "parallel", o.Parallel, "keep `N` requests under way")
	f.Float64Var(&o.Churn, "churn", 0, "restart this `SHARE` of the peers, one after another, such as 0.2")
	f.Float64Var(&o.Partition, "partition", 0, "cut this `SHARE` of the peers off for the middle third of the requests")
	f.DurationVar(&o.Timeout, "timeout", 0, "give a get up after this `DURATION` without progress (default: the daemon's)")
	return cmd
}

// resolve checks every flag, so that no mistake shows only after a long run.
func (o *runOptions) resolve() (err error) {
	o.Size, err = text.ParseSize(o.size)
	if err != nil {
		return fmt.Errorf("--size: %w", err)
	}
	for _, spec := range o.policies {
		if err := workload.CheckSpecs(spec, ""); err != nil {
			return fmt.Errorf("%w; give each policy a --policy of its own", err)
		}
	}
	if o.html != "" {
		if info, err := os.Stat(o.html); err == nil && info.IsDir() {
			return fmt.Errorf("--html: %s is a folder; name a file, such as report.html", o.html)
		}
		probe, err := os.CreateTemp(filepath.Dir(o.html), ".peerctl")
		if err != nil {
			return fmt.Errorf("--html: cannot write in %s: %w", filepath.Dir(o.html), errors.Unwrap(err))
		}
		_, _ = probe.Close(), os.Remove(probe.Name()) // it was only a test
	}
	return o.Check()
}

// compare reports the runs that ended, even if a later one fails.
func (t *testbedApp) compare(ctx context.Context, bed *testbed.Testbed, o *runOptions) error {
	err := workload.Fits(ctx, bed, o.Spec)
	var results []workload.Result
	for i := 0; err == nil && i < max(1, len(o.policies)); i++ {
		var result workload.Result
		result, err = o.run(ctx, bed, i)
		if err != nil {
			break
		}
		results = append(results, result)
		if t.json {
			err = printJSON(result)
		}
	}
	if len(results) == 0 {
		return err
	}
	if err := errors.Join(err, t.present(results, o.html)); err != nil {
		return err
	}
	return reportFailures(results)
}

func (o *runOptions) run(ctx context.Context, bed *testbed.Testbed, i int) (workload.Result, error) {
	tell := func(stage string) { note("%s", stage) }
	if len(o.policies) > 0 {
		tell = func(stage string) { note("%s: %s", o.policies[i], stage) }
		if err := workload.Prepare(ctx, bed, o.policies[i], tell); err != nil {
			return workload.Result{}, err
		}
	}
	return workload.Run(ctx, bed, o.Spec, tell)
}

func (t *testbedApp) present(results []workload.Result, html string) error {
	if !t.json {
		if err := printRows(report.Table(results)...); err != nil {
			return err
		}
		note("%s", report.Legend)
	}
	if html == "" {
		return nil
	}
	var page bytes.Buffer
	if err := report.HTML(&page, results); err != nil {
		return err
	}
	return os.WriteFile(html, page.Bytes(), 0o666)
}

func reportFailures(results []workload.Result) error {
	var errs []error
	for _, r := range results {
		for _, failure := range slices.Concat(r.Gets.Errors, r.Searches.Errors) {
			note("%s: %s", r.Policy, failure)
		}
		if list := r.Trouble(); list != nil {
			errs = append(errs, fmt.Errorf("%s: %s", r.Policy, strings.Join(list, ", ")))
		}
	}
	if errs == nil {
		return nil
	}
	return partialError{errors.Join(errs...)}
}
