package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

func (a *app) peersCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "peers",
		Short:   "List this peer's neighbours, with their load, their degree and how they are reached",
		Example: "  peerctl peers",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			peers, err := c.Peers(ctx)
			if err != nil {
				return err
			}
			header := []string{"ID", "LOAD", "DEGREE", "RTT", "LINK", "REACH"}
			return printList(a, peers, "this peer has no neighbours; `peerctl invite` lets another join", header, func(p control.Peer) []string {
				link := "picked"
				if p.Fixed {
					link = "fixed"
				}
				reach := cmp.Or(p.Reach, "unknown") // a daemon of release 1 does not tell
				if p.Relay != "" {
					reach += " by " + p.Relay
				}
				return []string{p.ID, percent(p.Load), strconv.Itoa(p.Degree), fmt.Sprintf("%.1f ms", p.RTTMillis), link, reach}
			})
		}),
	}
}
