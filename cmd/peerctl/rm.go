package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) rmCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rm CID|NAME",
		Short: "Withdraw a file that this peer published, and delete its copies",
		Long: `Withdraw a file that this peer published, and delete its copies everywhere.

A name goes with its content, unless another of this peer's names needs that,
or it was also put without a name. It then keeps the most copies that any of
those asked for.
A CID goes with all the names that this peer gave it.

A holder that is away deletes its copy when it is back. Peers that pinned the
file keep it, and peers that cached it keep it until they need the room.`,
		Example:           "  peerctl rm datasets/2026/a.csv\n  peerctl rm CID",
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			removal, err := c.Remove(ctx, args[0])
			if err != nil {
				return err
			}
			if removal.Away > 0 {
				note("%s did not answer, and will hear of it when back", count(removal.Away, "holder"))
			}
			line := "removed " + removal.CID
			switch {
			case removal.NeededBy != "":
				line = "removed " + removal.Names[0]
				note("its content stays, since %q needs it", removal.NeededBy)
			case removal.KeptBecause != "":
				line = "removed " + removal.Names[0]
				note("its content stays, since %s; `peerctl rm %s` withdraws it", removal.KeptBecause, removal.CID)
			case len(removal.Names) > 0:
				line += " (" + strings.Join(removal.Names, ", ") + ")"
			}
			if err := printResult(a, removal, line); err != nil {
				return err
			}
			if err := unlisted("the removal", removal.Naming); err != nil {
				return partialError{err}
			}
			return nil
		}),
	}
}
