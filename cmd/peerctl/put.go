package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"peerd/internal/cli"
	"peerd/node/control"
)

type putFlags struct {
	control.PutOptions
	allowEmpty bool
}

// sendFunc makes one attempt to put some input.
type sendFunc func(control.PutOptions) (control.PutResult, error)

// putOutcome is what a put prints.
type putOutcome struct {
	control.PutResult
	// Changed lists the files that changed while they were read.
	Changed []string `json:"changed,omitempty"`
}

func (a *app) putCommand() *cobra.Command {
	var flags putFlags
	opts := &flags.PutOptions
	cmd := &cobra.Command{
		Use:   "put PATH | - | --name NAME -- COMMAND...",
		Short: "Share a file, a folder, standard input or a command's output, and print its CID",
		Long: `Share a file, a folder, standard input or a command's output, and print its CID.

It is pinned on this peer and copied to the peers with the most room, and on
all their disks when put returns. If there are too few peers, the rest of the
copies are made as peers join; if peers refuse, the exit code is 6.

What does not fit on this peer, or is put with --no-pin, goes to the pool in
parts, and may be larger than any one peer. If the pool has no room for its
copies, the exit code is 5. A put that is interrupted and run again soon does
not send again what has arrived.

Any peer can then get it by its name. The files inside a folder get names too,
in the background. Putting a name again points it at the new content; the old
content stays as an older version, unless you add --replace or --keep.

A pipe does not tell whether the program that fed it failed. Give the command
after -- instead, and its output is put only if it succeeds. One word after --
is a PATH if there is such a file.

Hidden files are included, and symlinks are kept as links. Sockets, devices,
peerd's data folders and unreadable entries are named and skipped, with exit
code 6. A file that changes while it is read is named too, with exit code 6.`,
		Example: `  peerctl put holiday.mp4
  peerctl put a.csv --name datasets/2026/a.csv --tag survey --replace
  peerctl put project --preserve --exclude .git --exclude '*.o'
  peerctl put --name shop.sql --keep 7 -- pg_dump shop
  tar c photos | peerctl put - --name photos.tar`,
		Args: func(cmd *cobra.Command, args []string) error {
			if isCommand(cmd, args) {
				return nil
			}
			return exactArgs(1)(cmd, args)
		},
	}
	cmd.RunE = a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
		if cmd.Flags().Changed("copies") && opts.Copies < 1 {
			return usagef("--copies must be at least 1")
		}
		if cmd.Flags().Changed("name") && opts.Name == "" {
			return usagef("--name is empty; a name is a path such as datasets/2026/a.csv")
		}
		if opts.Replace && opts.Keep > 0 { // before a command is run
			return usagef("--replace removes the previous version, and --keep all but the newest; give one of them")
		}
		return a.put(ctx, flags.PutOptions, func(opts control.PutOptions) (control.PutResult, error) {
			opts.KeepIfEmpty = !flags.allowEmpty
			switch {
			case isCommand(cmd, args):
				return putOutput(ctx, c, args, opts)
			case isStream(args[0]):
				return putStream(ctx, c, args[0], opts)
			case cmd.ArgsLenAtDash() == 0 && isProgram(args[0]):
				return putProgram(ctx, c, args[0], opts)
			}
			return putPath(ctx, c, args[0], opts)
		})
	})
	cmd.Flags().StringVar(&opts.Name, "name", "", "the `NAME` to list it under (default: the last element of PATH)")
	addNamingFlags(cmd, opts)
	cmd.Flags().BoolVar(&flags.allowEmpty, "allow-empty", false, "let empty input replace and withdraw what has the name")
	cmd.Flags().IntVar(&opts.Copies, "copies", 0, "make `N` durable copies, this peer's included (default: 3, or 1 on an open network)")
	addNoPinFlag(cmd, opts)
	cmd.Flags().BoolVar(&opts.Preserve, "preserve", false, "keep modes and modification times; this changes the CID")
	cmd.Flags().StringArrayVar(&opts.Exclude, "exclude", nil, "leave out names that match this `GLOB`, or paths if it has a slash; repeatable")
	return cmd
}

func addNoPinFlag(cmd *cobra.Command, opts *control.PutOptions) {
	cmd.Flags().BoolVar(&opts.NoPin, "no-pin", false, "leave it to the pool where it lies, this peer included")
}

func addNamingFlags(cmd *cobra.Command, opts *control.PutOptions) {
	cmd.Flags().StringArrayVar(&opts.Tags, "tag", nil, "a `WORD` to find it by, beside those of its name; repeatable")
	cmd.Flags().BoolVar(&opts.NoIndex, "no-index", false, "list a folder by its own name only, and not the files in it")
	cmd.Flags().BoolVar(&opts.Replace, "replace", false, "withdraw what this peer had under the name, unless another name needs it")
	cmd.Flags().Var((*positive)(&opts.Keep), "keep", "remove all but the name's `N` newest versions, this one included (default: keep all)")
}

// put runs send with a progress bar, and tells what came of it.
func (a *app) put(ctx context.Context, opts control.PutOptions, send sendFunc) error {
	var changed []string
	bar := &progress{label: "put"}
	opts.Progress = bar.callback()
	opts.Skipped = func(path string, cause error) { bar.note("skipped %s: %v", path, cause) }
	opts.Changed = func(path string) {
		changed = append(changed, path)
		bar.note("%s changed while it was read", path)
	}
	result, err := send(opts)
	bar.end(result.Size, err)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = fmt.Errorf("cannot read %s: %w", pathErr.Path, pathErr.Err)
	}
	if err != nil {
		return explainInterrupt(ctx, err)
	}
	notePin(opts, result)
	outcome := putOutcome{result, changed}
	if err := printResult(a, outcome, result.CID); err != nil {
		return err
	}
	return shortfall(outcome)
}

func putPath(ctx context.Context, c *control.Client, path string, opts control.PutOptions) (control.PutResult, error) {
	result, err := c.Put(ctx, path, opts)
	if err != nil {
		return result, err
	}
	isDescriptor := strings.HasPrefix(path, "/dev/") || strings.HasPrefix(path, "/proc/")
	if target, err := os.Readlink(path); err == nil && !isDescriptor {
		note("%s is a symlink, so only the link was put; for what it points to, put %s", path, target)
	}
	return result, nil
}

// explainInterrupt says which of its two ends an interrupted put or import has come to.
func explainInterrupt(ctx context.Context, err error) error {
	switch {
	case err == nil || ctx.Err() == nil:
		return err
	case errors.Is(err, control.ErrHandedOver):
		return fmt.Errorf("%w, but %w: its copies are on the way; keep the original until ls or files shows it", errInterrupted, control.ErrHandedOver)
	case errors.As(err, new(*control.Error)):
		return fmt.Errorf("%w, and %w", errInterrupted, err)
	}
	return fmt.Errorf("%w; nothing was put, and no name has changed", errInterrupted)
}

// notePin tells of a put that is pinned otherwise than its flags say.
func notePin(opts control.PutOptions, r control.PutResult) {
	switch {
	case opts.NoPin && r.Pinned:
		note("it is pinned here all the same: it was before, or peers of release 1 cannot do without that; unpin lets it go")
	case !opts.NoPin && !r.Pinned:
		note("it is held by the pool, and not pinned here: it does not fit on this peer, or the no-pin setting is on")
	}
}

// notePrevious tells what became of the content that the name had, and whether it has moved on again.
func notePrevious(r control.PutResult) {
	moved := fmt.Sprintf("%q now names the new content; the old, %s,", r.Name, r.Previous)
	if r.SupersededBy != "" {
		note("a later put has replaced this one: %q now names %s", r.Name, r.SupersededBy)
		moved = fmt.Sprintf("what it named before this put, %s,", r.Previous)
	}
	switch {
	case r.Previous == "":
	case r.Released:
		note("%s is withdrawn", moved)
	case r.KeptBecause != "":
		note("%s is kept, since %s; rm that CID when you no longer need it", moved, r.KeptBecause)
	case r.NeededBy != "":
		note("%s stays, since %q needs it", moved, r.NeededBy)
	case r.Version > 0:
		note("%s keeps its copies as an older version; see `peerctl versions %s`", moved, cli.Quote(r.Name))
	default: // the daemon is of release 1
		note("%s keeps its copies until you rm that CID (or put with --replace)", moved)
	}
}

// unlisted returns an error if the ring has failed to take a change of names.
func unlisted(change string, n control.Naming) error {
	if n.Unlisted == "" {
		return nil
	}
	err := fmt.Errorf("other peers do not see %s yet: %s; the daemon goes on trying", change, n.Unlisted)
	if n.Alone {
		note("%v", err)
		return nil
	}
	return err
}

// shortfall tells what a put did beside the usual, and what it left undone.
func shortfall(r putOutcome) (err error) {
	notePrevious(r.PutResult)
	notePruned(r.PutResult)
	made := fmt.Sprintf("made %d of %s", r.Copies, count(r.Wanted, "copy"))
	if r.Refused != "" {
		err = fmt.Errorf("%s, since peers refused: %s; the rest are made when a peer takes them", made, r.Refused)
	} else if r.Copies < r.Wanted {
		note("%s, since there are too few peers; the rest are made as peers join", made)
	}
	err = errors.Join(err, unlisted("the name", r.Naming))
	if len(r.Changed) > 0 {
		err = errors.Join(fmt.Errorf("%s changed while being read, and may be stored part old and part new", count(len(r.Changed), "file")), err)
	}
	if r.Skipped > 0 {
		err = errors.Join(fmt.Errorf("skipped %s; the CID is that of the rest", count(r.Skipped, "entry")), err)
	}
	if err != nil {
		return partialError{err}
	}
	return nil
}
