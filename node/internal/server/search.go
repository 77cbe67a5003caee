package server

import (
	"cmp"
	"errors"
	"math"
	"net/http"

	"peerd/node/config"
	"peerd/node/control"
	"peerd/protocol/index"
)

func (c *Control) search(r *http.Request) (control.SearchResult, error) {
	params := r.URL.Query()
	limit, limitErr := number(r, "limit")
	least, leastErr := number(r, "min_size")
	most, mostErr := number(r, "max_size")
	if err := cmp.Or(limitErr, leastErr, mostErr); err != nil {
		return control.SearchResult{}, err
	}
	q := index.Query{
		Text: params.Get("q"), Any: params.Get("any") == "true", Limit: int(min(limit, math.MaxInt32)), MinSize: uint64(least), Extensions: params["ext"],
	}
	if params.Get("max_size") != "" {
		q.BelowSize = uint64(most) + 1
	}
	found, err := c.Peer.Search(r.Context(), q)
	if errors.Is(err, index.ErrBadQuery) {
		err = config.Invalid(err)
	}
	result := control.SearchResult{Entries: make([]control.Entry, len(found.Records)), Total: found.Total, Whole: found.Whole}
	for i, record := range found.Records {
		result.Entries[i] = entryOf(record)
	}
	return result, err
}
