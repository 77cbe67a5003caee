package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) exportCommand() *cobra.Command {
	flags := getFlags{GetOptions: control.GetOptions{CAR: true}}
	cmd := &cobra.Command{
		Use:   "export REF",
		Short: "Write a file or a folder as a CAR file, for a backup or for IPFS",
		Long: `Write a file or a folder as a CAR file, fetching what this peer lacks.

Every block is verified. With -o, nothing appears under that name until all of
it is there.`,
		Example: `  peerctl export CID -o backup.car
  peerctl export CID/photos | ipfs dag import`,
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			if flags.writesTo(os.Stdout) && isTerminal(os.Stdout) {
				return usagef("a CAR file is not for a terminal; name a file with -o, or redirect the output")
			}
			return a.get(ctx, c, args[0], flags)
		}),
	}
	cmd.Flags().StringVarP(&flags.output, "output", "o", "-", "the `PATH` to create, or - for standard output")
	addPlaceFlags(cmd, &flags)
	addTimeoutFlag(cmd, &flags.GetOptions)
	addVersionFlag(cmd, &flags.GetOptions)
	return cmd
}

func (a *app) importCommand() *cobra.Command {
	var opts control.PutOptions
	cmd := &cobra.Command{
		Use:   "import FILE|-",
		Short: "Share what a CAR file holds, and print its CID",
		Long: `Share what a CAR file holds, as put would, and print the CID of each root.

Every block is verified. A CAR that is damaged, truncated or incomplete is
refused, and nothing of it remains. Its blocks may come in any order, so it
must fit on this peer while it is read, also with --no-pin.`,
		Example: `  peerctl import backup.car --name photos/2026
  ipfs dag export CID | peerctl import -`,
		Args: exactArgs(1),
	}
	cmd.RunE = a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
		if cmd.Flags().Changed("copies") && opts.Copies < 1 {
			return usagef("--copies must be at least 1")
		}
		err := a.importCAR(ctx, c, args[0], opts)
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok && pathErr.Op != "write" {
			return fmt.Errorf("cannot read %s: %w", pathErr.Path, pathErr.Err)
		}
		return err
	})
	cmd.Flags().StringVar(&opts.Name, "name", "", "the `NAME` to list it under (default: none)")
	addNamingFlags(cmd, &opts)
	addNoPinFlag(cmd, &opts)
	cmd.Flags().IntVar(&opts.Copies, "copies", 0, "make `N` durable copies, as for put")
	return cmd
}

func (a *app) importCAR(ctx context.Context, c *control.Client, path string, opts control.PutOptions) (err error) {
	in := os.Stdin
	if path != "-" {
		in, err = os.Open(path)
		if err != nil {
			return err
		}
		defer in.Close()
	}
	var size, content int64
	if info, err := in.Stat(); err == nil && info.Mode().IsRegular() {
		size = info.Size()
	}
	bar := &progress{label: "import"}
	opts.Progress = bar.callback()
	if size == 0 { // it is a stream
		opts.Confirm = func(bool) error {
			interrupts.settle()
			return nil
		}
	}
	results, err := c.Import(ctx, in, size, opts)
	err = explainInterrupt(ctx, err)
	for _, result := range results {
		content += result.Size
	}
	bar.end(max(size, content), err)
	for _, result := range results {
		if err := printResult(a, result, result.CID); err != nil {
			return err
		}
		err = errors.Join(err, shortfall(putOutcome{PutResult: result}))
	}
	return err
}
