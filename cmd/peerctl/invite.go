package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"peerd/node/control"
)

func (a *app) inviteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "invite",
		Short: "Print the word that lets another peer join",
		Long: `Print the word that lets another peer join with "peerd --join INVITE".

It holds the network key, so whoever has it can read every file of the network.`,
		Example: "  peerctl invite\n  peerctl invite > invite.txt   # then: peerd --join invite.txt",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			invite, err := c.Invite(ctx)
			if err != nil {
				return err
			}
			// The invite is printed in any case, since it also holds the key and names neighbours.
			if status, err := c.Status(ctx); err == nil && status.NAT.Filtered {
				note("warning: %s, so the invite works elsewhere only through its neighbours; narrow the filter, or use --announce", filteredOut)
			}
			if !a.json && term.IsTerminal(int(os.Stdout.Fd())) {
				defer note("On the other machine, run: peerd --join INVITE. Keep the invite as you would a password.")
			}
			return printResult(a, invite, invite.Invite)
		}),
	}
}
