package main

import (
	"context"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) whereCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "where CID|NAME",
		Short: "List the live peers that hold a file",
		Long: `List the live peers that hold all of a file. Each has just been asked.
For a file inside a folder, they are the holders of the folder.

A peer holds a file as pinned (its operator asked), as a copy (one of the
durable copies) or as cache (until its room is needed).`,
		Example:           "  peerctl where CID\n  peerctl where datasets/2026/a.csv",
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			holders, err := c.Where(ctx, args[0])
			if err != nil {
				return err
			}
			return printList(a, holders, "", []string{"PEER", "KIND"}, func(h control.Holder) []string {
				if h.Self {
					return []string{h.ID, h.Kind + " (this peer)"}
				}
				return []string{h.ID, h.Kind}
			})
		}),
	}
}
