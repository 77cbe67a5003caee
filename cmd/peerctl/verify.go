package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"peerd/internal/text"
	"peerd/node/control"
)

func (a *app) verifyCommand() *cobra.Command {
	var discard bool
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Check every block on this peer, and fetch again those that are damaged",
		Long: `Check the store's records, check every block against its hash, and fetch again
those that are damaged. It names the files that no peer could repair, and then
exits 1; the peer keeps trying. The daemon does the same slowly in the
background: see --verify-every.

Data that belongs to no known file is set aside, and counts against the
capacity. It stays until --discard-set-aside deletes it for good, which that does
only when every file is whole.`,
		Example: "  peerctl verify",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			bar := &progress{label: "verify"}
			v, err := c.Verify(ctx, bar.callback())
			bar.end(v.Bytes, err)
			if err != nil {
				return err
			}
			if discard {
				v, err = discardSetAside(ctx, c, v)
			}
			if err != nil {
				return err
			}
			return a.reportVerification(v)
		}),
	}
	cmd.Flags().BoolVar(&discard, "discard-set-aside", false, "afterwards, delete for good the data that belongs to no known file")
	return cmd
}

// discardSetAside deletes nothing while a file is not whole, since the missing blocks may be among what is set aside.
func discardSetAside(ctx context.Context, c *control.Client, v control.Verification) (control.Verification, error) {
	if len(v.Broken) > 0 {
		note("deleted nothing, since what is set aside may belong to the files named below; restore those, or give them up with rm or unpin")
		return v, nil
	}
	discarded, err := c.DiscardSetAside(ctx)
	if err != nil {
		return v, err
	}
	note("deleted %s that was set aside", text.Size(discarded.Bytes))
	v.SetAsideBytes = 0
	return v, nil
}

func (a *app) reportVerification(v control.Verification) error {
	line := fmt.Sprintf("checked %s in %s of %s: %s", text.Size(v.Bytes), count(int(v.Blocks), "block"), count(v.Files, "file"), findings(v))
	if err := printResult(a, v, line); err != nil {
		return err
	}
	if v.Repairs > 0 {
		note("the store's records were damaged, and have been repaired; unless the power was cut, check the disk")
	}
	if v.SetAsideBytes > 0 {
		note("%s belongs to no known file, and is set aside; if nothing is missing, `peerctl verify --discard-set-aside` deletes it", text.Size(v.SetAsideBytes))
	}
	for _, f := range v.BrokenFiles {
		if f.Damaged {
			note("lost: %s", fileLabel(f))
		} else {
			note("cannot be read: %s", fileLabel(f))
		}
	}
	if len(v.BrokenFiles) == 0 { // a daemon of release 1 gives only the CIDs
		for _, cid := range v.Broken {
			note("lost: %s", cid)
		}
	}
	if len(v.Broken) > 0 {
		return fmt.Errorf("no peer that can be reached could repair %s; bring a holder back, or put the original again", count(len(v.Broken), "file"))
	}
	return nil
}

func findings(v control.Verification) string {
	var found []string
	if v.Damaged > 0 {
		found = append(found, fmt.Sprintf("%d damaged", v.Damaged))
	}
	if v.Unreadable > 0 {
		found = append(found, fmt.Sprintf("%d unreadable", v.Unreadable))
	}
	switch {
	case len(v.Broken) > 0:
		found = append(found, count(len(v.Broken), "file")+" not whole")
	case len(found) > 0:
		found = append(found, "and every file is whole again")
	default:
		return "none damaged"
	}
	return strings.Join(found, ", ")
}

// fileLabel names a file by its CID, and by its name if it was put here.
func fileLabel(f control.File) string {
	if f.Name == "" {
		return f.CID
	}
	return f.CID + " (" + f.Name + ")"
}
