package main

import (
	"context"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) setCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "set KEY VALUE",
		Short: "Change a setting of the running peer",
		Long: `Change a setting of the running peer. KEY is a flag of peerd without its dashes.

The change lasts until the daemon stops; config.toml makes it permanent.`,
		Example: "  peerctl set policy thermal:lambda=20\n  peerctl set capacity 500GiB\n  peerctl set upload-limit 5MiB",
		Args:    exactArgs(2),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			setting, err := c.Set(ctx, args[0], args[1])
			if err != nil {
				return err
			}
			return printResult(a, setting, setting.Key+" = "+setting.Value)
		}),
	}
}
