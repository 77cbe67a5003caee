package workload

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"peerd/node/control"
)

// Names says whether listings and searches were complete after the requests.
// A few peers list the run's folder, and every keyword is searched for twice.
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

// maxListings is small because a listing connects to every peer that owns a name.
const maxListings = 5

func (r *run) checkNames(ctx context.Context) (Names, error) {
	n := Names{Listings: min(r.bed.Size(), maxListings), FinalSearches: 2 * len(keywords)}
	waited, err := settle(ctx, func() (bool, error) {
		n.WrongListings = r.failures(n.Listings, func(_, peer int) error { return r.list(ctx, peer) })
		n.WrongSearches = r.failures(n.FinalSearches, func(i, peer int) error { return r.search(ctx, peer, keywords[i%len(keywords)]) })
		return n.WrongListings+n.WrongSearches == 0, ctx.Err()
	})
	n.SettleSeconds = waited.Seconds()
	return n, err
}

// failures makes n checks, at peers that are spread evenly over the testbed.
func (r *run) failures(n int, check func(i, peer int) error) int {
	var failed atomic.Int64
	var checks sync.WaitGroup
	for i := range n {
		checks.Go(func() {
			if check(i, i*r.bed.Size()/n) != nil {
				failed.Add(1)
			}
		})
	}
	checks.Wait()
	return int(failed.Load())
}
