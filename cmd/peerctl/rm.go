package main

import (
	"context"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) rmCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rm CID",
		Short: "Withdraw a file that this peer published, and delete its copies",
		Long: `Withdraw a file that this peer published, and delete its copies everywhere.

A holder that is away deletes its copy when it is back. Peers that pinned the
file keep it, and peers that cached it keep it until they need the room.`,
		Example:           "  peerctl rm CID",
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeCID,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			removal, err := c.Remove(ctx, args[0])
			if err != nil {
				return err
			}
			if removal.Away > 0 {
				note("%s did not answer, and will hear of it when back", count(removal.Away, "holder"))
			}
			return printResult(a, removal, "removed "+removal.CID)
		}),
	}
}
