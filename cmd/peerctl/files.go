package main

import (
	"context"

	"github.com/spf13/cobra"

	"peerd/internal/text"
	"peerd/node/control"
)

func (a *app) filesCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "files",
		Short:   "List what this peer holds, oldest first",
		Example: "  peerctl files\n  peerctl files --json | jq -r 'select(.kind == \"pinned\").cid'",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			files, err := c.Files(ctx)
			if err != nil {
				return err
			}
			return printList(a, files, "this peer holds no files", []string{"CID", "SIZE", "KIND", "NAME"},
				func(f control.File) []string {
					if f.Kind == "part" {
						f.Kind += " (" + describeShare(f.Share) + ")"
					}
					if f.Damaged {
						f.Kind += ", damaged"
					} else if f.Unreadable {
						f.Kind += ", unreadable"
					}
					return []string{f.CID, text.Size(f.Size), f.Kind, f.Name}
				})
		}),
	}
}
