// Command peerctl puts files on a peerd network, gets them, and shows how a
// peer is doing.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"peerd/internal/cli"
	"peerd/internal/text"
	"peerd/internal/version"
	"peerd/node/control"
)

func main() {
	ctx := interrupts.watch()
	err := rootCommand().ExecuteContext(ctx)
	// An interrupt makes all sorts of errors. Only those that say what was done are worth showing.
	saysWhatWasDone := errors.Is(err, errInterrupted) || errors.As(err, new(partialError))
	interrupted := err != nil && ctx.Err() != nil
	if interrupted && !saysWhatWasDone {
		err = errInterrupted
	}
	if err != nil {
		note("peerctl: %s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	os.Exit(exitCode(err))
}

// app holds the flags that every command has.
type app struct {
	data string
	json bool
}

func rootCommand() *cobra.Command {
	a := new(app)
	root := &cobra.Command{
		Use:   "peerctl",
		Short: "Put files on a peerd network and get them",
		Long: `peerctl puts files on a peerd network and gets them, through the daemon on this machine.

Results go to standard output; progress and notes go to standard error.
Exit codes: 0 done, 1 failed, 2 wrong usage, 3 not found, 4 no daemon,
5 no space, 6 partly done, 130 interrupted.`,
		Example: `  peerctl put holiday.mp4          share a file; prints its CID
  peerctl get CID -o holiday.mp4   fetch it on any other peer
  peerctl invite                   let another machine join`,
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
		Args:          cobra.ArbitraryArgs,
		RunE:          runGroup,
	}
	root.PersistentFlags().StringVar(&a.data, "data", "", "the daemon's data `DIR` (default: PEERD_DATA, or your data directory)")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print one JSON object per line")
	_ = root.MarkPersistentFlagDirname("data") // the flag exists
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return usageError{cli.ExplainFlag(cmd, err)} })
	root.AddCommand(
		a.putCommand(), a.getCommand(), a.lsCommand(), a.searchCommand(), a.pinCommand(), a.unpinCommand(), a.filesCommand(),
		a.whereCommand(), a.rmCommand(), a.versionsCommand(), a.restoreCommand(),
		a.verifyCommand(), a.leaveCommand(), a.acceptLossCommand(),
		a.statusCommand(), a.peersCommand(), a.inviteCommand(), a.setCommand(),
		a.uiCommand(), a.exportCommand(), a.importCommand(),
		a.simCommand(), a.testbedCommand(),
	)
	return root
}

// runGroup runs a command that only has sub-commands.
func runGroup(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		cmd.SetOut(os.Stderr)
		_ = cmd.Help() // there is nowhere to report a failure to
		return usagef("name a command")
	}
	var names []string
	for _, sub := range cmd.Commands() {
		names = append(names, sub.Name())
	}
	return usagef("unknown command %q; did you mean %q?", args[0], text.Nearest(args[0], names))
}

// exactArgs accepts the arguments that a command's Use line names.
func exactArgs(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return usagef("%s takes %s, not %d; usage: %s", cmd.Name(), count(n, "argument"), len(args), cmd.UseLine())
		}
		return nil
	}
}

// withClient adapts a command that talks to the daemon.
func (a *app) withClient(run func(ctx context.Context, c *control.Client, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := a.client()
		if err != nil {
			return err
		}
		return run(cmd.Context(), c, args)
	}
}

func (a *app) client() (*control.Client, error) {
	if a.data != "" {
		return control.NewClient(a.data)
	}
	return control.NewClient(strings.TrimSpace(os.Getenv("PEERD_DATA")))
}

// completeCID offers the files that the peer holds.
func (a *app) completeCID(cmd *cobra.Command, args []string, _ string) (choices []string, _ cobra.ShellCompDirective) {
	if c, err := a.client(); err == nil && len(args) == 0 {
		files, _ := c.Files(cmd.Context()) // no daemon, no choices
		for _, f := range files {
			choices = append(choices, fmt.Sprintf("%s\t%s", f.CID, text.Printable(f.Name)))
		}
	}
	return choices, cobra.ShellCompDirectiveNoFileComp
}
