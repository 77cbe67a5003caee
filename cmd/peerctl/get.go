package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"peerd/internal/disk"
	"peerd/internal/text"
	"peerd/internal/tree"
	"peerd/node/control"
)

type getFlags struct {
	control.GetOptions
	output string
	into   string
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
interrupted get resumes where it stopped.

-o names the result itself, so with --force it replaces a folder of that name
and all that is in it. To write inside a folder, use --into. A single file also
goes inside a PATH that ends in a slash.`,
		Example: `  peerctl get CID -o holiday.mp4
  peerctl get datasets/2026/a.csv
  peerctl get shop.sql --version 3
  peerctl get album --into ~/Downloads
  peerctl get CID/docs/manual.pdf
  peerctl get CID -o - | tar x`,
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			return a.get(ctx, c, args[0], flags)
		}),
	}
	cmd.Flags().StringVarP(&flags.output, "output", "o", "", "the `PATH` to create, or - for standard output (default: the last element of the name or path, or the CID)")
	addPlaceFlags(cmd, &flags)
	cmd.Flags().BoolVar(&flags.trace, "trace", false, "show the path to the holder, and what each peer on it decided")
	addTimeoutFlag(cmd, &flags.GetOptions)
	addVersionFlag(cmd, &flags.GetOptions)
	return cmd
}

// addPlaceFlags adds the flags that go with a command's own --output.
func addPlaceFlags(cmd *cobra.Command, flags *getFlags) {
	cmd.Flags().StringVar(&flags.into, "into", "", "write it inside `DIR`, under its own name; DIR is created if need be")
	cmd.Flags().BoolVarP(&flags.Force, "force", "f", false, "replace what is at PATH, even a folder and all that is in it")
	_ = cmd.MarkFlagDirname("into") // the flag exists
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case !cmd.Flags().Changed("into"):
		case cmd.Flags().Changed("output"):
			return usagef("--into and -o both say where to write; give one of them")
		case flags.into == "":
			return usagef("--into is empty; name a folder")
		default:
			flags.output = ""
		}
		return nil
	}
}

func addTimeoutFlag(cmd *cobra.Command, opts *control.GetOptions) {
	cmd.Flags().DurationVar(&opts.Timeout, "timeout", 0, "give up after this `DURATION` without progress (default: up to 8s to find it, or 12s on slow links, then 30s)")
}

// writesTo reports whether the content goes to f, which is standard output or
// standard error, by whatever path.
func (flags getFlags) writesTo(f *os.File) bool {
	if flags.output == "-" {
		return f == os.Stdout
	}
	if flags.output == os.DevNull || !disk.IsStream(flags.output) {
		return false
	}
	output, outputErr := os.Stat(flags.output)
	open, openErr := f.Stat()
	return outputErr == nil && openErr == nil && os.SameFile(output, open)
}

func (a *app) get(ctx context.Context, c *control.Client, ref string, flags getFlags) (err error) {
	bar := &progress{label: "get"}
	toStdout, toStderr := flags.writesTo(os.Stdout), flags.writesTo(os.Stderr)
	sharesScreen := toStderr || toStdout && isTerminal(os.Stdout)
	if sharesScreen {
		bar.ended = true // it would draw over the content
	}
	flags.Progress = bar.callback()
	if isTerminal(os.Stdin) && isTerminal(os.Stderr) {
		flags.ConfirmLoss = func(folder string, lost []string) error {
			bar.finish()
			return confirmLoss(ctx, folder, lost)
		}
	}
	var result control.GetResult
	switch {
	case flags.into != "":
		result, err = c.GetInto(ctx, ref, flags.into, flags.GetOptions)
	case flags.output == "-":
		result, err = c.GetTo(ctx, ref, os.Stdout, flags.GetOptions)
	default:
		result, err = c.Get(ctx, ref, flags.output, flags.GetOptions)
	}
	bar.end(result.Size, err)
	if exists, ok := errors.AsType[*tree.ExistsError](err); ok {
		return fmt.Errorf("%w; %s", err, adviseOnExisting(exists.Path, flags))
	}
	if err != nil {
		return err
	}
	if !flags.trace {
		result.Trace = nil
	}
	// Nothing may follow the content in a file or a pipe.
	canNote := !toStderr || isTerminal(os.Stderr)
	if !a.json && canNote {
		note("%s", describe(result))
		printTrace(result.Trace)
		warnIfOutdated(result)
	}
	switch {
	case !toStdout:
		return printResult(a, result, result.Path)
	case a.json && canNote:
		line, err := text.JSONLine(result)
		fmt.Fprint(os.Stderr, line)
		return err
	}
	return nil
}

func warnIfOutdated(r control.GetResult) {
	if r.MayBeOutdated {
		note("this may not be the name's latest version, since some of the peers that keep the names do not answer")
	}
}

func describe(r control.GetResult) string {
	size := text.Size(r.Size)
	switch r.FoundBy {
	case "local":
		return size + ", held by this peer"
	case "walk":
		return fmt.Sprintf("%s from %s, found by walkers in %s", size, count(r.Sources, "peer"), count(r.Hops, "hop"))
	case "known":
		return fmt.Sprintf("%s from %s that this peer knew to hold it", size, count(r.Sources, "peer"))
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
