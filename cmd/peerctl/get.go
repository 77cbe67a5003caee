package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"peerd/internal/text"
	"peerd/internal/tree"
	"peerd/node/control"
)

type getFlags struct {
	control.GetOptions
	output string
	trace  bool
}

func (a *app) getCommand() *cobra.Command {
	var flags getFlags
	cmd := &cobra.Command{
		Use:   "get CID|NAME[/path]",
		Short: "Fetch a file or a folder from the network",
		Long: `Fetch a file or a folder from the network, and print where it was written.

Every block is verified, and nothing appears under the final name until all of
it is there. With a path after the CID, only that part is fetched. An
interrupted get resumes where it stopped.`,
		Example: `  peerctl get CID -o holiday.mp4
  peerctl get datasets/2026/a.csv
  peerctl get CID/docs/manual.pdf
  peerctl get CID -o - | tar x`,
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			return a.get(ctx, c, args[0], flags)
		}),
	}
	cmd.Flags().StringVarP(&flags.output, "output", "o", "", "the `PATH` to create, or - for standard output (default: the last element of the name or path, or the CID)")
	cmd.Flags().BoolVarP(&flags.Force, "force", "f", false, "replace what is at PATH")
	cmd.Flags().BoolVar(&flags.trace, "trace", false, "show the path to the holder, and what each peer on it decided")
	addTimeoutFlag(cmd, &flags.GetOptions)
	return cmd
}

func addTimeoutFlag(cmd *cobra.Command, opts *control.GetOptions) {
	cmd.Flags().DurationVar(&opts.Timeout, "timeout", 0, "give up after this `DURATION` without progress (default: up to 8s to find it, then 30s)")
}

func (a *app) get(ctx context.Context, c *control.Client, ref string, flags getFlags) (err error) {
	bar, toStdout := &progress{label: "get"}, flags.output == "-"
	if toStdout && term.IsTerminal(int(os.Stdout.Fd())) {
		bar.ended = true // it would draw over the content
	}
	flags.Progress = bar.callback()
	var result control.GetResult
	if toStdout {
		result, err = c.GetTo(ctx, ref, os.Stdout, flags.GetOptions)
	} else {
		result, err = c.Get(ctx, ref, flags.output, flags.GetOptions)
	}
	bar.end(result.Size, err)
	if errors.Is(err, tree.ErrExists) {
		return fmt.Errorf("%w; choose another path with -o, or replace it with --force", err)
	}
	if err != nil {
		return err
	}
	if !flags.trace {
		result.Trace = nil
	}
	if !a.json {
		note("%s", describe(result))
		printTrace(result.Trace)
	}
	switch {
	case !toStdout:
		return printResult(a, result, result.Path)
	case a.json: // standard output has the content
		line, err := text.JSONLine(result)
		fmt.Fprint(os.Stderr, line)
		return err
	}
	return nil
}

func describe(r control.GetResult) string {
	switch size := text.Size(r.Size); r.FoundBy {
	case "local":
		return size + ", held by this peer"
	case "walk":
		return fmt.Sprintf("%s from %s, found by walkers in %s", size, count(r.Sources, "peer"), count(r.Hops, "hop"))
	default:
		return fmt.Sprintf("%s from %s, found through the DHT", size, count(r.Sources, "peer"))
	}
}

var decisions = map[string]string{
	"kept":        "keeps a replica",
	"declined":    "declined a replica",
	"held":        "holds it already",
	"no_room":     "has no room for a replica",
	"unspecified": "passed the search on",
	"passed":      "offered a replica to another peer",
	"referred":    "holds it, and had a quieter neighbour serve it",
	"served":      "served the file",
}

func printTrace(trace []control.Hop) {
	for i, hop := range trace {
		decision := cmp.Or(decisions[hop.Decision], hop.Decision)
		if hop.To != "" {
			decision += " (" + hop.To + ")"
		}
		note("  hop %d  %s  %s", i+1, hop.ID, decision)
	}
}
