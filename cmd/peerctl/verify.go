package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"peerd/internal/text"
	"peerd/node/control"
)

func (a *app) verifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify",
		Short: "Check every block on this peer, and fetch again those that are damaged",
		Long: `Check every block on this peer against its hash, and fetch again those that are
damaged. It exits 1 if a file is still damaged afterwards; the peer then keeps
trying. The daemon does the same slowly in the background: see --verify-every.`,
		Example: "  peerctl verify",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			bar := &progress{label: "verify"}
			v, err := c.Verify(ctx, bar.callback())
			if bar.end(v.Bytes, err); err != nil {
				return err
			}
			found := "none damaged"
			if v.Damaged > 0 {
				if found = fmt.Sprintf("%d damaged", v.Damaged); len(v.Broken) == 0 {
					found += ", and every file is whole again"
				}
			}
			line := fmt.Sprintf("checked %s in %s of %s: %s", text.Size(v.Bytes), count(int(v.Blocks), "block"), count(v.Files, "file"), found)
			if err := printResult(a, v, line); err != nil || len(v.Broken) == 0 {
				return err
			}
			for _, cid := range v.Broken {
				note("still damaged: %s", cid)
			}
			return fmt.Errorf("no peer that can be reached could mend %s; bring a holder back, or put the original again", count(len(v.Broken), "file"))
		}),
	}
}
