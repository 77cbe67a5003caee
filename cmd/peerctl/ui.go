package main

import (
	"context"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) uiCommand() *cobra.Command {
	var reset bool
	cmd := &cobra.Command{
		Use:   "ui",
		Short: "Print the link to this peer's dashboard",
		Long: `Print the link to this peer's dashboard.

The link holds a token. Whoever has it and can reach the daemon's --http address
can read and add files, and remove those that this peer published.`,
		Example: `  peerctl ui
  xdg-open "$(peerctl ui)"`,
		Args: exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			link, err := c.Dashboard(ctx, reset)
			if err != nil {
				return err
			}
			return printResult(a, link, link.URL)
		}),
	}
	cmd.Flags().BoolVar(&reset, "reset", false, "make a new token, which locks out every earlier link and open page")
	return cmd
}
