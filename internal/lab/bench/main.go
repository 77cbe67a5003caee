//go:build linux

// Command bench times peerd beside libtorrent, a bare libp2p stream and Kubo.
// All are real processes that take turns within one run, and every output is
// compared with its input. docs/reference/performance.md has the method and the results.
//
//	go run ./internal/lab/bench [-kubo PATH] [-rounds N] [WORK...]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"peerd/internal/lab/cluster"
)

// work is one comparison.
type work struct {
	name string
	run  func(*bench) error
}

var works = []work{
	{"get", getLarge}, {"open", getOpen}, {"tree", getTree}, {"put", putBoth}, {"small", getSmall},
	{"holders", fourHolders}, {"swarm", swarm}, {"limits", rateLimits}, {"distant", distant},
	{"huge", hugeFile}, {"wide", wideTree}, {"full", fullStore},
}

// bench is the state of a run.
type bench struct {
	ctx      context.Context
	binaries cluster.Binaries
	kubo     string // empty to leave it out
	python   string
	rounds   int
	shrink   int64  // divides every size
	inputs   string // a folder that lasts the run
	dir      string // one that lasts the work
	undo     []func() error
	missed   int
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == streamCommand {
		exit(runStream(os.Args[2:]))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	b := &bench{ctx: ctx}
	flag.StringVar(&b.kubo, "kubo", "", "the `PATH` of Kubo's ipfs binary; without it Kubo is left out")
	flag.StringVar(&b.binaries.Peerd, "peerd", "", "the `PATH` of a peerd with its peerctl beside it (default: build them)")
	flag.StringVar(&b.python, "python", "/usr/bin/python3", "the `PATH` of a Python that has libtorrent")
	flag.IntVar(&b.rounds, "rounds", 5, "time everything `N` times")
	flag.Int64Var(&b.shrink, "shrink", 1, "divide the sizes by `N`, to try the benchmark itself; the targets then do not apply")
	dir := flag.String("dir", "", "work below this `DIR` (default: the temporary one); huge needs 45 GiB there")
	flag.Usage = func() {
		fmt.Fprintf(os.Stderr, "usage: bench [flags] [WORK...]\nThe works, all by default: %s\n", strings.Join(workNames(), " "))
		flag.PrintDefaults()
	}
	flag.Parse()
	err := b.run(*dir, flag.Args())
	stop()
	exit(err)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func workNames() (names []string) {
	for _, w := range works {
		names = append(names, w.name)
	}
	return names
}

func (b *bench) run(parent string, names []string) (err error) {
	for _, name := range names {
		if !slices.Contains(workNames(), name) {
			return fmt.Errorf("unknown work %q; choose from %s", name, strings.Join(workNames(), ", "))
		}
	}
	shrinkInRange := b.shrink >= 1 && b.shrink <= 256
	if b.rounds < 1 || !shrinkInRange {
		return errors.New("-rounds must be at least 1, and -shrink from 1 to 256")
	}
	b.inputs, err = os.MkdirTemp(parent, "peerd-bench")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.inputs)) }()
	if b.binaries.Peerd != "" {
		b.binaries.Peerctl = filepath.Join(filepath.Dir(b.binaries.Peerd), "peerctl")
	} else {
		b.binaries, err = cluster.Build(b.ctx, b.inputs)
	}
	if err != nil {
		return err
	}
	fmt.Print("| work | peerd | beside | | ratio | target |\n| --- | --- | --- | --- | --- | --- |\n")
	for _, w := range works {
		if len(names) == 0 || slices.Contains(names, w.name) {
			b.dir = filepath.Join(b.inputs, "work")
			if err := b.scoped(func() error { return w.run(b) }); err != nil {
				return fmt.Errorf("%s: %w", w.name, err)
			}
		}
	}
	if b.missed > 0 && b.shrink == 1 {
		return fmt.Errorf("targets missed: %d", b.missed)
	}
	return nil
}

// scoped runs do in a new folder, and then undoes all that it started and wrote.
func (b *bench) scoped(do func() error) (err error) {
	outer, undo := b.dir, b.undo
	b.dir, b.undo = filepath.Join(outer, "in"), nil
	err = os.MkdirAll(b.dir, 0o700)
	if err == nil {
		err = do()
	}
	for _, stop := range slices.Backward(b.undo) {
		err = errors.Join(err, stop())
	}
	err = errors.Join(err, os.RemoveAll(b.dir))
	b.dir, b.undo = outer, undo
	return err
}

// newDir returns a new folder that lasts the current scope.
func (b *bench) newDir() (string, error) { return os.MkdirTemp(b.dir, "") }
