package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

type rmFlags struct {
	allVersions bool
	version     positive
}

func (a *app) rmCommand() *cobra.Command {
	var flags rmFlags
	cmd := &cobra.Command{
		Use:   "rm CID|NAME",
		Short: "Withdraw a file that this peer published, and delete its copies",
		Long: `Withdraw a file that this peer published, and delete its copies everywhere.

A name goes with its content, unless another of this peer's names has or had
that as a version, or it was also put without a name. It then keeps the most
copies that any of those asked for. The name's older versions of other content
stay, and rm says which.
A CID goes with all the names and versions that this peer gave it.

A holder that is away deletes its copy when it is back. Peers that pinned the
file keep it, and peers that cached it keep it until they need the room.`,
		Example: `  peerctl rm datasets/2026/a.csv
  peerctl rm --all-versions shop.sql
  peerctl rm shop.sql --version 2
  peerctl rm CID`,
		Args:              exactArgs(1),
		ValidArgsFunction: a.completeRef,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			removal, err := flags.remove(ctx, c, args[0])
			if err != nil {
				return err
			}
			if removal.Away > 0 {
				note("%s did not answer, and will hear of it when back", count(removal.Away, "holder"))
			}
			switch {
			case removal.NeededBy != "":
				note("its content stays, since %q needs it", removal.NeededBy)
			case removal.KeptBecause != "":
				note("its content stays, since %s; `peerctl rm %s` withdraws it", removal.KeptBecause, removal.CID)
			}
			noteVersions(removal)
			if err := printResult(a, removal, removedLine(removal)); err != nil {
				return err
			}
			if err := unlisted("the removal", removal.Naming); err != nil {
				return partialError{err}
			}
			return nil
		}),
	}
	cmd.Flags().BoolVar(&flags.allVersions, "all-versions", false, "remove the name's older versions too, also if the name is gone already")
	cmd.Flags().Var(&flags.version, "version", "remove only the older version `N` of the name")
	return cmd
}

func (f rmFlags) remove(ctx context.Context, c *control.Client, ref string) (control.Removal, error) {
	switch {
	case f.allVersions && f.version > 0:
		return control.Removal{}, usagef("--all-versions and --version both say what to remove; give one of them")
	case f.allVersions:
		return c.RemoveAllVersions(ctx, ref)
	case f.version > 0:
		return c.RemoveVersion(ctx, ref, int(f.version))
	}
	return c.Remove(ctx, ref)
}

// removedLine says what has gone: the content if that was withdrawn, and its names and versions.
func removedLine(r control.Removal) string {
	gone := append([]string(nil), r.Names...)
	if versions := r.RemovedVersions; len(versions) == 1 {
		gone = append(gone, fmt.Sprintf("version %d of %s", versions[0].Version.Version, versions[0].Name))
	} else if len(versions) > 1 {
		gone = append(gone, count(len(versions), "older version"))
	}
	contentStays := r.NeededBy != "" || r.KeptBecause != ""
	switch {
	case len(gone) == 0:
		return "removed " + r.CID
	case contentStays:
		return "removed " + strings.Join(gone, ", ")
	}
	return "removed " + r.CID + " (" + strings.Join(gone, ", ") + ")"
}
