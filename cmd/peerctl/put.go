package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) putCommand() *cobra.Command {
	var opts control.PutOptions
	cmd := &cobra.Command{
		Use:   "put PATH|-",
		Short: "Share a file, a folder or standard input, and print its CID",
		Long: `Share a file, a folder or standard input, and print its CID.

It is pinned on this peer and copied to the peers with the most room, and on
all their disks when put returns. If there are too few peers, the rest of the
copies are made as peers join; if peers refuse, the exit code is 6.

Any peer can then get it by its name. The files inside a folder get names too,
in the background. Putting a name again points it at the new content; the old
content stays, under its CID, unless you add --replace.

Hidden files are included, and symlinks are kept as links. Sockets, devices and
unreadable entries are named and skipped, with exit code 6.`,
		Example: `  peerctl put holiday.mp4
  peerctl put a.csv --name datasets/2026/a.csv --tag survey --replace
  peerctl put project --preserve --exclude .git --exclude '*.o'
  pg_dump shop | peerctl put - --name shop.sql`,
		Args: exactArgs(1),
	}
	cmd.RunE = a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
		if cmd.Flags().Changed("copies") && opts.Copies < 1 {
			return usagef("--copies must be at least 1")
		}
		if cmd.Flags().Changed("name") && opts.Name == "" {
			return usagef("--name is empty; a name is a path such as datasets/2026/a.csv")
		}
		return a.put(ctx, c, args[0], opts)
	})
	cmd.Flags().StringVar(&opts.Name, "name", "", "the `NAME` to list it under (default: the last element of PATH)")
	addNamingFlags(cmd, &opts)
	cmd.Flags().IntVar(&opts.Copies, "copies", 0, "make `N` durable copies, this peer's included (default: 3, or 1 on an open network)")
	cmd.Flags().BoolVar(&opts.Preserve, "preserve", false, "keep modes and modification times; this changes the CID")
	cmd.Flags().StringArrayVar(&opts.Exclude, "exclude", nil, "leave out names that match this `GLOB`, or paths if it has a slash; repeatable")
	return cmd
}

func addNamingFlags(cmd *cobra.Command, opts *control.PutOptions) {
	cmd.Flags().StringArrayVar(&opts.Tags, "tag", nil, "a `WORD` to find it by, beside those of its name; repeatable")
	cmd.Flags().BoolVar(&opts.NoIndex, "no-index", false, "list a folder by its own name only, and not the files in it")
	cmd.Flags().BoolVar(&opts.Replace, "replace", false, "withdraw what this peer had under the name, unless another name needs it")
}

func (a *app) put(ctx context.Context, c *control.Client, path string, opts control.PutOptions) (err error) {
	bar := &progress{label: "put"}
	opts.Progress = bar.callback()
	opts.Skipped = func(path string, cause error) { bar.note("skipped %s: %v", path, cause) }
	var result control.PutResult
	if path == "-" {
		result, err = c.PutReader(ctx, os.Stdin, opts)
	} else {
		result, err = c.Put(ctx, path, opts)
	}
	bar.end(result.Size, err)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("cannot read %s: %w", pathErr.Path, pathErr.Err)
	}
	if err != nil {
		return err
	}
	if target, err := os.Readlink(path); err == nil && !strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/proc/") {
		note("%s is a symlink, so only the link was put; for what it points to, put %s", path, target)
	}
	if err := printResult(a, result, result.CID); err != nil {
		return err
	}
	return shortfall(result)
}

// notePrevious tells what became of the content that the name had.
func notePrevious(r control.PutResult) {
	switch moved := fmt.Sprintf("%q now names the new content; the old, %s,", r.Name, r.Previous); {
	case r.Previous == "":
	case r.Released:
		note("%s is withdrawn", moved)
	case r.NeededBy != "":
		note("%s stays, since %q needs it", moved, r.NeededBy)
	default:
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
func shortfall(r control.PutResult) (err error) {
	notePrevious(r)
	made := fmt.Sprintf("made %d of %s", r.Copies, count(r.Wanted, "copy"))
	if r.Refused != "" {
		err = fmt.Errorf("%s, since peers refused: %s; the rest are made when a peer takes them", made, r.Refused)
	} else if r.Copies < r.Wanted {
		note("%s, since there are too few peers; the rest are made as peers join", made)
	}
	err = errors.Join(err, unlisted("the name", r.Naming))
	if r.Skipped > 0 {
		err = errors.Join(fmt.Errorf("skipped %s; the CID is that of the rest", count(r.Skipped, "entry")), err)
	}
	if err != nil {
		return partialError{err}
	}
	return nil
}
