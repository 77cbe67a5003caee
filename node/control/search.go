package control

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
)

// SearchOptions narrow a search. The zero value asks for every name that has all the words.
type SearchOptions struct {
	// Any takes the names that have one of the words.
	Any bool
	// Limit is how many of the best are wanted; 0 means all.
	Limit int
	// MinSize and MaxSize are bytes, both included. A nil MaxSize is no bound.
	MinSize int64
	MaxSize *int64
	// Extensions, if any, are those that a file may have, such as "jpg" or "tar.gz".
	Extensions []string
}

// SearchResult is what a search found.
type SearchResult struct {
	// Entries has the best first.
	Entries []Entry `json:"entries"`
	// Total counts the matches, those beyond the limit included.
	Total int `json:"total"`
	// Whole is false if matches may be missing, because peers did not answer.
	Whole bool `json:"whole"`
}

// Search finds names by the words in them and in their tags. Words match
// whole. The query may be empty if opts has extensions.
func (c *Client) Search(ctx context.Context, query string, opts SearchOptions) (SearchResult, error) {
	params := url.Values{
		"q": {query}, "any": {strconv.FormatBool(opts.Any)}, "limit": {strconv.Itoa(opts.Limit)},
		"min_size": {strconv.FormatInt(opts.MinSize, 10)}, "ext": opts.Extensions,
	}
	if opts.MaxSize != nil {
		params.Set("max_size", strconv.FormatInt(*opts.MaxSize, 10))
	}
	return call[SearchResult](ctx, c, http.MethodGet, "search", params)
}
