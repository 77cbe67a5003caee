package names

import (
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"

	"peerd/internal/task"
)

const (
	// A hint may take hintWait, and compares hintNames names in each listing.
	hintWait  = 3 * time.Second
	hintNames = 512
)

// hint returns advice on a name that does not exist, to follow the error.
func (s *Service) hint(t *task.Task, name string) (advice string) {
	_ = t.Within(hintWait, func() error { // a listing that is cut short only makes for a worse hint
		advice = s.suggest(t, name)
		return nil
	})
	return advice
}

// suggest corrects a name one element at a time.
func (s *Service) suggest(t *task.Task, name string) string {
	var nearest Item
	folder := ""
	for element := range strings.SplitSeq(name, "/") {
		var found bool
		nearest, found = s.nearest(t, folder, element)
		if !found {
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
func (s *Service) nearest(t *task.Task, folder, element string) (best Item, found bool) {
	wanted := strings.ToLower(element)
	fewest := max(2, utf8.RuneCountInString(element)/4) + 1
	for _, start := range []string{element, element[:len(element)/2], ""} {
		q := Query{Prefix: folder + start, Limit: hintNames}
		_, _ = s.List(t, q, func(items []Item) error { // what did arrive is enough for a hint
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
