package names

import (
	"context"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

const (
	// A hint may take hintWait, and compares hintNames names in each listing.
	hintWait  = 3 * time.Second
	hintNames = 512
)

// hint returns advice on a name that does not exist, to follow the error. It
// mends the name one element at a time.
func (s *Service) hint(ctx context.Context, name string) string {
	ctx, cancel := context.WithTimeout(ctx, hintWait)
	defer cancel()
	var nearest Item
	folder := ""
	for element := range strings.SplitSeq(name, "/") {
		var found bool
		if nearest, found = s.nearest(ctx, folder, element); !found {
			return fmt.Sprintf("; `%s` lists what there is", strings.TrimSpace("peerctl ls "+folder))
		}
		folder = strings.TrimSuffix(nearest.Name, "/") + "/"
	}
	if nearest.Record == nil && folder == name+"/" {
		return fmt.Sprintf(", but some names begin with it; `peerctl ls %s` lists them", folder)
	}
	if nearest.Name == name { // its folder has just changed
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", nearest.Name)
}

// nearest returns the item of a folder that is spelt most like element, if it is
// a near miss. A folder may be large, so it starts with the names that begin alike.
func (s *Service) nearest(ctx context.Context, folder, element string) (best Item, found bool) {
	wanted := strings.ToLower(element)
	fewest := max(2, utf8.RuneCountInString(element)/4) + 1
	for _, start := range []string{element, element[:len(element)/2], ""} {
		q := Query{Prefix: folder + start, Limit: hintNames}
		_, _ = s.List(ctx, q, func(items []Item) error { // what did arrive is enough for a hint
			for _, item := range items {
				spelt, rest, _ := strings.Cut(item.Name[len(folder):], "/")
				if rest != "" { // the listing has opened it
					item = Item{Name: folder + spelt + "/"}
				}
				edits := levenshtein.ComputeDistance(wanted, strings.ToLower(spelt))
				if spelt == element {
					edits = -1
				} else if strings.HasPrefix(spelt, element+".") {
					edits = 1
				}
				if edits < fewest && edits < utf8.RuneCountInString(element) {
					best, found, fewest = item, true, edits
				}
			}
			return nil
		})
		if fewest < 0 {
			break
		}
	}
	return best, found
}
