package main

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"peerd/internal/text"
	"peerd/node/control"
)

func (a *app) searchCommand() *cobra.Command {
	var opts control.SearchOptions
	var least, most string
	cmd := &cobra.Command{
		Use:   "search [WORD...]",
		Short: "Find files by the words of their names and tags",
		Long: `Find the names that have all the words, in their path or their tags, best first.

Words are whole: they end at punctuation, at a digit and at a capital inside
camelCase, and there are no wildcards. Letter case, accents and width do not
matter. With --ext, the words may be left out. Give get a result's name or its
CID. If part of the network does not answer, search prints what it has, says so,
and exits 6.`,
		Example: `  peerctl search holiday 2026
  peerctl search --ext pdf
  peerctl search --any beach coast --ext jpg,png --min-size 1MB
  peerctl search 写真 --limit 0 --json | jq -r .name`,
		Args: func(cmd *cobra.Command, args []string) (err error) {
			switch {
			case len(args) == 0 && len(opts.Extensions) == 0:
				return usagef("search takes at least one word, or --ext; usage: %s", cmd.UseLine())
			case opts.Limit < 0:
				return usagef("--limit must be 0, for all, or more")
			}
			if cmd.Flags().Changed("min-size") {
				opts.MinSize, err = text.ParseSize(least)
				if err != nil {
					return usagef("--min-size: %w", err)
				}
			}
			if cmd.Flags().Changed("max-size") {
				opts.MaxSize = new(int64)
				*opts.MaxSize, err = text.ParseSize(most)
				if err != nil {
					return usagef("--max-size: %w", err)
				}
			}
			return nil
		},
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.withClient(func(ctx context.Context, c *control.Client, args []string) error {
			query := strings.Join(args, " ")
			if strings.ContainsAny(query, "*?") {
				note("search matches whole words, so * and ? are no wildcards; `peerctl ls PREFIX` lists names by how they begin, and --ext finds files by how they end")
			}
			result, err := c.Search(ctx, query, opts)
			if err != nil {
				return err
			}
			return a.printFound(result)
		}),
	}
	f := cmd.Flags()
	f.BoolVar(&opts.Any, "any", false, "also find names that have only some of the words")
	f.IntVar(&opts.Limit, "limit", 50, "print the best `N`; 0 prints all")
	f.StringVar(&least, "min-size", "", "only files of at least this `SIZE`, such as 10MB")
	f.StringVar(&most, "max-size", "", "only files of at most this `SIZE`")
	f.StringSliceVar(&opts.Extensions, "ext", nil, "only files with this `EXTENSION`; repeatable, or with commas")
	return cmd
}

func (a *app) printFound(r control.SearchResult) (err error) {
	switch {
	case a.json:
		err = printJSON(r.Entries...)
	case len(r.Entries) > 0:
		err = printEntries(r.Entries, true)
	case r.Whole:
		note("no names found; search matches whole words only")
	}
	if more := r.Total - len(r.Entries); more > 0 {
		note("%d more; add a word or a filter, or see all %d with --limit 0", more, r.Total)
	}
	if err == nil && !r.Whole {
		err = partialError{errors.New("the results may be incomplete: part of the keyword index does not answer; " +
			"try again when more peers are back, or run `peerctl accept-loss` if they are gone for good")}
	}
	return err
}
