package workload

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"peerd/node/control"
)

// Names says whether listings and searches were complete after the requests.
// Every peer lists the run's folder and searches for a keyword, and every
// keyword is searched for.
type Names struct {
	Listings      int `json:"listings"`
	WrongListings int `json:"wrong_listings"`
	FinalSearches int `json:"final_searches"`
	WrongSearches int `json:"wrong_searches"`
	// SettleSeconds is how long it took until the round of checks that is reported.
	SettleSeconds float64 `json:"settle_seconds"`
}

// expected gives the CIDs, by name, of the run's files that have a keyword; "" is in all.
func (r *run) expected(word string) map[string]string {
	cids := map[string]string{}
	for i, f := range r.files {
		if word == "" || slices.Contains(f.words[:], word) {
			cids[r.name(r.id, i)] = r.published[i].cid
		}
	}
	return cids
}

// exactly checks that a query gives the names wanted, each once, and no other.
func exactly(want map[string]string, query func(visit func([]control.Entry) error) error) error {
	missing := maps.Clone(want)
	err := query(func(entries []control.Entry) error {
		for _, e := range entries {
			if cid, due := missing[e.Name]; !due || cid != e.CID {
				return fmt.Errorf("the answer has %s with %s, which is wrong or repeated", e.Name, e.CID)
			}
			delete(missing, e.Name)
		}
		return nil
	})
	if err == nil && len(missing) > 0 {
		err = fmt.Errorf("the answer lacks %d of %d names", len(missing), len(want))
	}
	return err
}

func (r *run) list(ctx context.Context, peer int) error {
	return exactly(r.expected(""), func(visit func([]control.Entry) error) error {
		return r.bed.Client(peer).List(ctx, control.ListOptions{Prefix: r.id + "/", Recursive: true}, visit)
	})
}

// search passes over the names of other runs, which have the same keywords.
func (r *run) search(ctx context.Context, peer int, word string) error {
	return exactly(r.expected(word), func(visit func([]control.Entry) error) error {
		found, err := r.bed.Client(peer).Search(ctx, word, control.SearchOptions{})
		switch {
		case err != nil:
			return err
		case !found.Whole:
			return errors.New("the search says that matches may be missing")
		}
		return visit(slices.DeleteFunc(found.Entries, func(e control.Entry) bool { return !strings.HasPrefix(e.Name, r.id+"/") }))
	})
}

func (r *run) checkNames(ctx context.Context) (Names, error) {
	n := Names{Listings: r.bed.Size(), FinalSearches: max(r.bed.Size(), len(keywords))}
	waited, err := settle(ctx, func() (bool, error) {
		var listings, searches atomic.Int64
		err := r.bed.Each(ctx, func(ctx context.Context, peer int) error {
			if r.list(ctx, peer) != nil {
				listings.Add(1)
			}
			for i := peer; i < n.FinalSearches; i += r.bed.Size() {
				if r.search(ctx, peer, keywords[i%len(keywords)]) != nil {
					searches.Add(1)
				}
			}
			return ctx.Err()
		})
		n.WrongListings, n.WrongSearches = int(listings.Load()), int(searches.Load())
		return n.WrongListings+n.WrongSearches == 0, err
	})
	n.SettleSeconds = waited.Seconds()
	return n, err
}
