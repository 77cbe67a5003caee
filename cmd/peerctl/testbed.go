package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"peerd/deploy/testbed"
	"peerd/node/control"
)

// testbedApp holds the flags that every testbed command has.
type testbedApp struct {
	*app
	dir string
}

func (a *app) testbedCommand() *cobra.Command {
	t := &testbedApp{app: a}
	cmd := &cobra.Command{
		Use:   "testbed",
		Short: "Run and measure a network of many peers on this machine",
		Long: `testbed runs real peers on this machine, in containers on an internal network
or as processes on loopback, drives a workload and reports what happened.`,
		Example: `  peerctl testbed up --peers 200 --topology glp --policy thermal
  peerctl testbed run --policy path --policy balanced --html report.html
  peerctl testbed exec 7 -- peerctl files
  peerctl testbed down`,
		Args: cobra.ArbitraryArgs,
		RunE: runGroup,
	}
	cmd.PersistentFlags().StringVar(&t.dir, "dir", "peerd-testbed", "the testbed's folder `DIR`")
	_ = cmd.MarkPersistentFlagDirname("dir") // the flag exists
	cmd.AddCommand(
		t.upCommand(), t.statusCommand(), t.runCommand(), t.execCommand(), t.downCommand(),
		t.switchCommand("stop", "Shut peers down, or all; they keep their data", (*testbed.Testbed).Stop),
		t.switchCommand("start", "Start peers again, or all, and wait until they are ready", (*testbed.Testbed).Start),
	)
	return cmd
}

// locked runs f as the only command that changes the testbed.
func (t *testbedApp) locked(f func(*testbed.Testbed) error) error {
	bed, err := testbed.Open(t.dir)
	if err != nil {
		return err
	}
	unlock, err := bed.Lock()
	if err != nil {
		return err
	}
	defer unlock()
	return f(bed)
}

// peerNumber reads "7" or "peer7".
func peerNumber(bed *testbed.Testbed, arg string) (int, error) {
	n, err := strconv.Atoi(strings.TrimPrefix(arg, "peer"))
	inRange := n >= 0 && n < bed.Size()
	if err != nil || !inRange {
		return 0, usagef("there is no peer %q; this testbed has peers 0 to %d", arg, bed.Size()-1)
	}
	return n, nil
}

func (t *testbedApp) switchCommand(name, short string, do func(*testbed.Testbed, context.Context, ...int) error) *cobra.Command {
	return &cobra.Command{
		Use:     name + " [N]...",
		Short:   short,
		Example: "  peerctl testbed " + name + " 3 7",
		RunE: func(cmd *cobra.Command, args []string) error {
			return t.locked(func(bed *testbed.Testbed) (err error) {
				peers := make([]int, len(args))
				for i, arg := range args {
					peers[i], err = peerNumber(bed, arg)
					if err != nil {
						return err
					}
				}
				return do(bed, cmd.Context(), peers...)
			})
		},
	}
}

func (t *testbedApp) downCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "down",
		Short:   "End the peers and remove all that was made for them",
		Example: "  peerctl testbed down",
		Args:    exactArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			err := t.locked(func(bed *testbed.Testbed) error { return bed.Down(cmd.Context()) })
			if failure, ok := errors.AsType[*control.Error](err); ok && failure.Code == control.NoDaemon {
				note("there is no testbed in %s, so nothing to remove", t.dir)
				return nil
			}
			return err
		},
	}
}

func (t *testbedApp) execCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "exec N -- COMMAND...",
		Short: "Run a command against one peer",
		Long: `exec runs a command with PEERD_DATA set to peer N's data folder. It runs on this
machine under either driver, so paths are your own. "peerctl" may be left out.`,
		Example: `  peerctl testbed exec 0 -- peerctl put holiday.mp4
  peerctl testbed exec 7 -- files --json`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) < 2 {
				return usagef("exec takes a peer's number and a command; usage: %s", cmd.UseLine())
			}
			bed, err := testbed.Open(t.dir)
			if err != nil {
				return err
			}
			peer, err := peerNumber(bed, args[0])
			if err != nil {
				return err
			}
			return t.become(cmd.Root(), args[1:], bed.Data(peer))
		},
	}
}

// become replaces this process, so that signals and the exit code are the command's.
func (t *testbedApp) become(root *cobra.Command, args []string, data string) error {
	ours := func(c *cobra.Command) bool { return c.Name() == args[0] }
	if strings.HasPrefix(args[0], "-") || slices.ContainsFunc(root.Commands(), ours) {
		args = append([]string{root.Name()}, args...)
	}
	program, err := exec.LookPath(args[0])
	if args[0] == root.Name() {
		program, err = os.Executable()
		if t.json {
			args = slices.Insert(args, 1, "--json")
		}
	}
	if err != nil {
		return usageError{err}
	}
	if err := os.Setenv("PEERD_DATA", data); err != nil {
		return err
	}
	return fmt.Errorf("run %s: %w", program, syscall.Exec(program, args, os.Environ()))
}
