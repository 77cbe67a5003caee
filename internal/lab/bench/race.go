//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"peerd/internal/lab/cluster"
)

// runner is one contender, set up for some work.
type runner struct {
	name string
	// once does the work in a scope of its own, and returns the time that counts.
	once func() (time.Duration, error)
	// times is how many times as fast as it peerd should be; 0 for no target.
	times float64
}

// medians has the runners take turns, and returns the median time of each.
func (b *bench) medians(runners ...runner) ([]time.Duration, error) {
	times := make([][]time.Duration, len(runners))
	for range b.rounds {
		for i, r := range runners {
			err := b.scoped(func() error {
				syscall.Sync() // nobody pays for another's writes
				took, err := r.once()
				times[i] = append(times[i], took)
				return err
			})
			if err != nil {
				return nil, fmt.Errorf("%s: %w", r.name, err)
			}
		}
	}
	medians := make([]time.Duration, len(runners))
	for i, r := range runners {
		medians[i] = percentile(times[i], 50)
		fmt.Fprintf(os.Stderr, "%s: %.3g s\n", r.name, seconds(times[i]))
	}
	return medians, nil
}

// race reports the first runner, which is peerd, beside each of the others.
// Those without a name are absent.
func (b *bench) race(work string, runners ...runner) error {
	runners = slices.DeleteFunc(runners, func(r runner) bool { return r.name == "" })
	medians, err := b.medians(runners...)
	if err != nil {
		return err
	}
	if len(runners) == 1 {
		b.row(work, round(medians[0]), "", "", "", "", true)
	}
	for i, r := range runners[1:] {
		b.faster(work, medians[0], r.name, medians[i+1], r.times)
	}
	return nil
}

// faster reports how many times as fast as another time ours is.
func (b *bench) faster(work string, ours time.Duration, name string, theirs time.Duration, least float64) {
	ratio, target := theirs.Seconds()/ours.Seconds(), ""
	if least > 0 {
		target = fmt.Sprint("≥ ", least)
	}
	b.row(work, round(ours), name, round(theirs), fmt.Sprintf("%.2f× as fast", ratio), target, ratio >= least)
}

// slower reports how many times as long as another time ours is.
func (b *bench) slower(work string, ours time.Duration, name string, theirs time.Duration, most float64) {
	ratio := ours.Seconds() / theirs.Seconds()
	b.row(work, round(ours), name, round(theirs), fmt.Sprintf("%.2f× as long", ratio), fmt.Sprint("≤ ", most), ratio <= most)
}

// under reports an amount that has a bound.
func (b *bench) under(work string, amount, bound float64, unit string) {
	b.row(work, fmt.Sprintf("%.3g%s", amount, unit), "", "", "", fmt.Sprintf("< %g%s", bound, unit), amount < bound)
}

func (b *bench) row(work, ours, name, theirs, ratio, target string, met bool) {
	if !met {
		b.missed++
		target += ", missed"
	}
	fmt.Printf("| %s | %s | %s | %s | %s | %s |\n", work, ours, name, theirs, ratio, target)
}

func percentile(times []time.Duration, p int) time.Duration {
	return slices.Sorted(slices.Values(times))[(len(times)*p+99)/100-1]
}

func seconds(times []time.Duration) (s []float64) {
	for _, t := range times {
		s = append(s, t.Seconds())
	}
	return s
}

func round(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%.3g ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.3g s", d.Seconds())
}

func timed(do func() error) (time.Duration, error) {
	began := time.Now()
	err := do()
	return time.Since(began), err
}

// checked times a get into a new path, and compares the result with the input.
func (b *bench) checked(input string, get func(out string) error) (time.Duration, error) {
	dir, err := b.newDir()
	if err != nil {
		return 0, err
	}
	out := filepath.Join(dir, filepath.Base(input))
	took, err := timed(func() error { return get(out) })
	if err == nil {
		err = cluster.Same(input, out)
	}
	return took, errors.Join(err, os.RemoveAll(dir))
}
