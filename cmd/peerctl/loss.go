package main

import (
	"context"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) acceptLossCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "accept-loss",
		Short: "Say that the peers which are away are gone for good",
		Long: `Say that the peers which are away are gone for good.

While all the peers that kept some of the names are away, ls and search exit 6,
since names may be missing. After this command the names that the remaining
peers have count as all there are. Run it once, on any peer.

Nothing is deleted: if a peer does come back, its names are listed again.`,
		Example: "  peerctl accept-loss",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			accepted, err := c.AcceptLoss(ctx)
			if err != nil {
				return err
			}
			return printResult(a, accepted, "listings and searches no longer wait for peers that are away")
		}),
	}
}
