package main

import (
	"context"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) pinCommand() *cobra.Command {
	var opts control.GetOptions
	cmd := &cobra.Command{
		Use:               "pin CID|NAME[/path]",
		Short:             "Keep a file on this peer, fetching it if need be",
		Example:           "  peerctl pin CID\n  peerctl pin photos/2026",
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			bar := &progress{label: "pin"}
			opts.Progress = bar.callback()
			result, err := c.Pin(ctx, args[0], opts)
			bar.end(result.Size, err)
			if err != nil {
				return err
			}
			result.Trace = nil
			return printResult(a, result, "pinned "+result.CID)
		}),
	}
	addTimeoutFlag(cmd, &opts)
	return cmd
}

func (a *app) unpinCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "unpin CID|NAME[/path]",
		Short:             "Let a pinned file go: it stays as cache until its room is needed",
		Example:           "  peerctl unpin CID",
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			file, err := c.Unpin(ctx, args[0])
			if err != nil {
				return err
			}
			if file.LastCopy {
				note("no other peer keeps this file, so it is gone once its room here is needed; pin it again to keep it")
			}
			return printResult(a, file, "unpinned "+file.CID)
		}),
	}
}
