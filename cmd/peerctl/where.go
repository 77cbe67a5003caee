package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"peerd/internal/text"
	"peerd/node/control"
)

func (a *app) whereCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "where CID|NAME",
		Short: "List the live peers that hold a file",
		Long: `List the live peers that hold a file. Each has just been asked.
For a file inside a folder, they are the holders of the folder.

A peer holds a file as pinned (its operator asked), as a copy (one of the
durable copies) or as cache (until its room is needed).

A large file is held in parts, and a peer that has only some is listed as
"part", with its share. If the peers that answer lack a part between them, the
exit code is 6.`,
		Example:           "  peerctl where CID\n  peerctl where datasets/2026/a.csv",
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			holders, err := c.Where(ctx, args[0])
			if err != nil {
				return err
			}
			return a.printHolders(holders)
		}),
	}
}

func (a *app) printHolders(holders []control.Holder) error {
	split := len(holders) > 0 && holders[0].OfParts > 0
	columns := []string{"PEER", "KIND"}
	if split {
		columns = append(columns, "DURABLE SHARE")
	}
	err := printList(a, holders, "", columns, func(h control.Holder) []string {
		if h.Self {
			h.Kind += " (this peer)"
		}
		return []string{h.ID, h.Kind, describeShare(h.Share)}[:len(columns)]
	})
	if err != nil || !split {
		return err
	}
	switch file := holders[0]; {
	case !file.Whole:
		return partialError{fmt.Errorf("the file is not whole: no peer that answers has %d of its %s; bring their holders back, or put it again",
			file.MissingParts, count(file.OfParts, "part"))}
	case file.MissingParts > 0:
		note("the file is whole only on the peers that have all of it: %d of its %s have no durable copy that answers; put it again to mend that",
			file.MissingParts, count(file.OfParts, "part"))
	default:
		note("the file is whole in the network, with at least %s of every part", count(file.Copies, "copy"))
	}
	return nil
}

// describeShare is empty for a peer that keeps no part.
func describeShare(s control.Share) string {
	if s.Parts == 0 {
		return ""
	}
	return fmt.Sprintf("%d of %s, %s", s.Parts, count(s.OfParts, "part"), text.Size(s.PartBytes))
}
