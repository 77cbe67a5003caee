package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"peerd/internal/cli"
	"peerd/internal/text"
	"peerd/node/control"
)

// maxNotedVersions bounds the versions that a note spells out, so that the result does not scroll away.
const maxNotedVersions = 5

func (a *app) versionsCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "versions [NAME]",
		Short: "List the versions of a name that this peer has put, newest first",
		Long: `List the versions of a name that this peer has put, newest first.

Each put of other content under a name makes a version. The older ones keep
their copies until put --keep or rm removes them, also after the name is gone.
Without NAME, it lists the versions of every name that has an older one.

Only the publisher knows a name's versions. Any peer can get one by its CID.`,
		Example: `  peerctl versions shop.sql
  peerctl get shop.sql --version 3 -o old.sql
  peerctl restore shop.sql 3
  peerctl rm shop.sql --version 2`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			return exactArgs(1)(cmd, args)
		},
		ValidArgsFunction: a.completeName,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			name := ""
			if len(args) > 0 {
				name = args[0]
			}
			if len(args) > 0 && name == "" {
				return usagef("NAME is empty; leave it out to list the versions of all names")
			}
			versions, err := c.Versions(ctx, name)
			if err != nil {
				return err
			}
			return printList(a, versions, "no name of this peer has an older version", []string{"VERSION", "TIME", "SIZE", "CID", "NAME"},
				func(v control.Version) []string {
					number := strconv.Itoa(v.Version)
					if v.Current {
						number += " (current)"
					}
					return []string{number, v.Time.Local().Format(time.DateTime), text.Size(v.Size), v.CID, v.Name}
				})
		}),
	}
}

func (a *app) restoreCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "restore NAME VERSION",
		Short: "Point a name at one of its older versions, and print the CID",
		Long: `Point a name at one of its older versions, and print the CID.

That makes a new version with the old content and tags, and removes none, so
a restore can be undone by another. It also brings back a name that was removed.`,
		Example:           "  peerctl versions shop.sql\n  peerctl restore shop.sql 3",
		Args:              exactArgs(2),
		ValidArgsFunction: a.completeName,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			var number positive
			if number.Set(args[1]) != nil {
				return usagef("%q is no version; give a number from `peerctl versions %s`", args[1], cli.Quote(args[0]))
			}
			r, err := c.Restore(ctx, args[0], int(number))
			if err != nil {
				return err
			}
			if r.Version == int(number) {
				note("version %d is the current one already", number)
			} else {
				note("%q now has the content of version %d, as version %d", r.Name, number, r.Version)
			}
			if err := printResult(a, r, r.CID); err != nil {
				return err
			}
			if err := unlisted("the restored name", r.Naming); err != nil {
				return partialError{err}
			}
			return nil
		}),
	}
}

// positive is a flag that refuses 0, which the client would take for no flag at all.
type positive int

func (p *positive) String() string { return strconv.Itoa(int(*p)) }
func (p *positive) Type() string   { return "int" }

func (p *positive) Set(typed string) error {
	n, err := strconv.Atoi(typed)
	if err != nil || n < 1 {
		return errors.New("it must be a whole number of at least 1")
	}
	*p = positive(n)
	return nil
}

func addVersionFlag(cmd *cobra.Command, opts *control.GetOptions) {
	cmd.Flags().Var((*positive)(&opts.Version), "version", "take version `N` of a name that this peer has put (default: the current one)")
}

// notePruned tells what came of a put's --keep.
func notePruned(r control.PutResult) {
	if r.Pruned > 0 {
		note("removed %s of %q", count(r.Pruned, "older version"), r.Name)
	}
	if r.NotPrunedBecause != "" {
		note("%q keeps more versions than --keep says, since %s", r.Name, r.NotPrunedBecause)
	}
}

// noteVersions tells which older versions a removal has taken, and which it has left.
func noteVersions(r control.Removal) {
	released := map[string]bool{r.CID: r.Released}
	for _, v := range r.RemovedVersions {
		released[v.CID] = released[v.CID] || v.Released
	}
	for _, v := range r.RemovedVersions {
		reason := v.KeptBecause
		if v.NeededBy != "" {
			reason = fmt.Sprintf("%q needs it", v.NeededBy)
		}
		// What needed it may have been a later version, which has gone too.
		if !released[v.CID] && v.CID != r.CID {
			note("the content of version %d stays, since %s", v.Version.Version, reason)
		}
	}
	if len(r.RemainingVersions) == 0 || len(r.Names) == 0 {
		return
	}
	name := r.RemainingVersions[0].Name
	note("%q still has %s, with copies:", name, count(len(r.RemainingVersions), "older version"))
	for i, v := range r.RemainingVersions {
		if i == maxNotedVersions {
			note("  and %d more", len(r.RemainingVersions)-i)
			break
		}
		note("  version %d, %s, %s, %s", v.Version, v.Time.Local().Format(time.DateTime), text.Size(v.Size), v.CID)
	}
	note("`peerctl rm --all-versions %s` removes what remains", cli.Quote(name))
}
