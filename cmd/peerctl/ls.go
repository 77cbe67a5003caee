package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"peerd/internal/text"
	"peerd/node/control"
)

func (a *app) lsCommand() *cobra.Command {
	var opts control.ListOptions
	cmd := &cobra.Command{
		Use:   "ls [PREFIX]",
		Short: "List the names in the network, in order",
		Long: `List the names that begin with PREFIX, from all publishers, in byte order.

Without -r a folder stands for all that is in it, unless PREFIX names it or
--from or --to cuts through it. If part of the network does not answer, ls
prints what it has, says so, and exits 6.

Each name is printed so that get finds exactly that entry. The table escapes
control characters, and a name that reads as a CID gets ./ in front.`,
		Example: `  peerctl ls
  peerctl ls datasets/2026/
  peerctl ls -r photos/ --json | jq -r .name
  peerctl ls -r --from logs/2026-03 --to logs/2026-06`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 {
				return usagef("ls takes one prefix, not %d; usage: %s", len(args), cmd.UseLine())
			}
			return nil
		},
		ValidArgsFunction: a.completeName,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			if opts.Limit < 0 {
				return usagef("--limit must be 0, for all, or more")
			}
			opts.Prefix = strings.Join(args, "")
			return a.ls(ctx, c, opts)
		}),
	}
	cmd.Flags().BoolVarP(&opts.Recursive, "recursive", "r", false, "list the files at every depth")
	cmd.Flags().StringVar(&opts.From, "from", "", "start at this `NAME`")
	cmd.Flags().StringVar(&opts.To, "to", "", "stop before this `NAME`")
	cmd.Flags().IntVar(&opts.Limit, "limit", 0, "list at most `N` names (default: all)")
	return cmd
}

func (a *app) ls(ctx context.Context, c *control.Client, opts control.ListOptions) error {
	first := true
	err := c.List(ctx, opts, func(entries []control.Entry) error {
		defer func() { first = false }()
		if a.json {
			for i, e := range entries {
				entries[i].Name = cmp.Or(e.Ref, e.Name)
			}
			return printJSON(entries...)
		}
		for i, e := range entries {
			if escapesToAnother(ctx, c, e) {
				entries[i].Ref = "//" + e.Name
			}
		}
		return printEntries(entries, first)
	})
	foundNothing := err == nil && first
	raw, escaped := text.Unescape(opts.Prefix)
	hasPlainForm := escaped && utf8.ValidString(raw)
	if foundNothing && hasPlainForm {
		opts.Prefix = raw // it may have been copied from the table
		return a.ls(ctx, c, opts)
	}
	if foundNothing && !a.json {
		note("no names found")
	}
	return err
}

// escapesToAnother reports whether an entry's name, once escaped, is letter for
// letter another name. Two slashes in front then tell get that escapes are meant.
func escapesToAnother(ctx context.Context, c *control.Client, e control.Entry) (taken bool) {
	name := strings.TrimSuffix(e.Name, "/")
	escaped := text.Escape(name)
	if escaped == name {
		return false
	}
	_ = c.List(ctx, control.ListOptions{Prefix: escaped, Limit: 1}, func(entries []control.Entry) error { // no answer, no such name
		taken = slices.ContainsFunc(entries, func(other control.Entry) bool { return other.Name == escaped })
		return nil
	})
	return taken
}

// printEntries has columns of fixed width, since more entries may follow.
func printEntries(entries []control.Entry, header bool) error {
	const layout = "%-59s  %10s  %s\n"
	out := bufio.NewWriter(os.Stdout)
	if header {
		fmt.Fprintf(out, layout, "CID", "SIZE", "NAME")
	}
	for _, e := range entries {
		size := "-"
		if e.CID != "" {
			size = text.Size(e.Size)
		}
		fmt.Fprintf(out, layout, cmp.Or(e.CID, "-"), size, spell(e))
	}
	return out.Flush()
}

// spell returns a name as it is safe to show, and as get reads it. That of a folder ends in a slash.
func spell(e control.Entry) string {
	name := text.Escape(strings.TrimSuffix(cmp.Or(e.Ref, e.Name), "/"))
	if e.Folder {
		return name + "/"
	}
	return name
}

// A shell is offered at most maxCompletions names: those that come within completionWait.
const (
	maxCompletions = 200
	completionWait = 2 * time.Second
)

// completeName offers the names that continue a word, one level at a time.
func (a *app) completeName(cmd *cobra.Command, args []string, word string) (choices []string, directive cobra.ShellCompDirective) {
	directive = cobra.ShellCompDirectiveNoFileComp
	c, err := a.client()
	if err != nil || len(args) > 0 {
		return nil, directive
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), completionWait)
	defer cancel()
	_ = c.List(ctx, control.ListOptions{Prefix: word, Limit: maxCompletions}, func(entries []control.Entry) error { // no answer, no choices
		for _, e := range entries {
			if text.Escape(e.Name) == e.Name {
				choices = append(choices, spell(e))
			}
			if e.Folder {
				directive |= cobra.ShellCompDirectiveNoSpace
			}
		}
		return nil
	})
	return choices, directive
}

// completeRef offers names, or the CIDs held here if no name continues the word.
func (a *app) completeRef(cmd *cobra.Command, args []string, word string) ([]string, cobra.ShellCompDirective) {
	if names, directive := a.completeName(cmd, args, word); len(names) > 0 {
		return names, directive
	}
	return a.completeCID(cmd, args, word)
}

// ringLine describes the peer's place on the name ring.
func ringLine(r control.RingStatus) string {
	if !r.Joined {
		return "not on the ring yet"
	}
	line := "owns " + count(r.Records, "name")
	if r.Successor == "" {
		line += ", alone on the ring"
	} else if r.Records > 0 {
		line += ", from " + boundLabel(r.From, "the start") + " to " + boundLabel(r.To, "the end")
	}
	if !r.Whole {
		line += "; waiting for records"
	}
	if r.Cataloguing > 0 {
		line += "; cataloguing " + count(r.Cataloguing, "folder")
	} else if r.Unlisted > 0 {
		line += fmt.Sprintf("; %d of its own not listed yet", r.Unlisted)
	}
	return line
}

// boundLabel quotes the text that a bound on the ring begins with. Bytes that are no part of any name may follow that.
func boundLabel(bound, ifEmpty string) string {
	end := strings.IndexFunc(bound, func(r rune) bool { return r == unicode.ReplacementChar || !unicode.IsPrint(r) })
	switch {
	case bound == "":
		return ifEmpty
	case end == 0:
		return "a point between names"
	case end > 0:
		bound = bound[:end]
	}
	return fmt.Sprintf("%.40q", bound)
}
