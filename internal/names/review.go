package names

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"peerd/internal/task"
	"peerd/protocol/catalog"
)

// reviews has the contents whose manifests or names have been learnt from the network.
// They are on disk too: a peer learns such a thing only once, so after a crash
// nothing else would make it look at the content again.
type reviews struct {
	due, unsaved RootSet
	saving       bool
	// underWay has those that were taken from due, until their round has ended.
	underWay []cid.Cid
}

// RootSet is a set of contents that wait for some work. The zero value is empty.
type RootSet struct{ roots map[cid.Cid]bool }

// Add adds a content.
func (s *RootSet) Add(root cid.Cid) {
	if s.roots == nil {
		s.roots = map[cid.Cid]bool{}
	}
	s.roots[root] = true
}

// Has reports whether a content is in the set.
func (s *RootSet) Has(root cid.Cid) bool { return s.roots[root] }

// Remove takes a content out.
func (s *RootSet) Remove(root cid.Cid) { delete(s.roots, root) }

// Take empties the set, and returns what it had, in order.
func (s *RootSet) Take() []cid.Cid {
	roots := slices.SortedFunc(maps.Keys(s.roots), func(a, b cid.Cid) int { return strings.Compare(a.KeyString(), b.KeyString()) })
	s.roots = nil
	return roots
}

func reviewKey(root cid.Cid) string { return reviewRow + root.KeyString() }

// Recalled is told of content for which the network has a manifest or a name of
// this peer's that the peer itself lacked.
func (s *Service) Recalled(root cid.Cid) {
	s.reviewSoon(root)
	r := &s.reviews
	r.unsaved.Add(root)
	if !r.saving {
		r.saving = true
		s.cfg.Tasks.Go(s.saveReviews)
	}
}

// AwaitsReview reports whether the network has shown something about some content that has yet to be acted on.
func (s *Service) AwaitsReview(root cid.Cid) bool {
	saved, _ := s.ledger.Value(reviewKey(root)) // a start may not have read it yet; if it cannot be read, nor can the rest
	return saved != nil || s.reviews.due.Has(root) || slices.Contains(s.reviews.underWay, root)
}

func (s *Service) reviewSoon(root cid.Cid) {
	s.reviews.due.Add(root)
	s.inventories.corrections++
	s.recall.behind = true
	s.Wake()
}

func (s *Service) saveReviews(t *task.Task) {
	r := &s.reviews
	defer func() { r.saving = false }()
	for roots := r.unsaved.Take(); len(roots) > 0; roots = r.unsaved.Take() {
		var rows []Row
		for _, root := range roots {
			rows = append(rows, Row{reviewKey(root), mark})
		}
		// Deferred rows stay queued if the disk refuses them now.
		if err := errors.Join(s.ledger.SaveLater(t, rows...), s.ledger.Save(t)); err != nil {
			s.cfg.Log.Debug("could not note which contents are to be reviewed", "error", err)
		}
	}
}

// resumeReviews takes up those that the last run left undone.
func (s *Service) resumeReviews(t *task.Task) {
	var roots []cid.Cid
	err := t.OnDisk(func() error {
		return s.ledger.Scan(reviewRow, func(rest string, _ []byte) bool {
			if root, err := cid.Cast([]byte(rest)); err == nil { // a damaged key names nothing to review
				roots = append(roots, root)
			}
			return true
		})
	})
	if err != nil && t.Err() == nil {
		s.cfg.Log.Error("could not read which contents are to be reviewed", "error", err)
	}
	for _, root := range roots {
		s.reviewSoon(root)
	}
}

// reviewRecalled brings the contents that the network knew better into line with their names.
func (s *Service) reviewRecalled(t *task.Task) (failure error) {
	s.reviews.underWay = s.reviews.due.Take()
	defer func() { s.reviews.underWay = nil }()
	for _, root := range s.reviews.underWay {
		err := failure
		if !errors.Is(failure, catalog.ErrNoAnswer) { // or each of the rest would wait as long
			err = s.review(t, root)
		}
		if err != nil {
			s.reviews.due.Add(root)
			failure = err
		}
	}
	return failure
}

func (s *Service) review(t *task.Task, root cid.Cid) error {
	if err := s.cfg.Contents.Review(t, root); err != nil {
		return err
	}
	if dueAgain := s.reviews.due.Has(root); dueAgain {
		return nil
	}
	return s.ledger.SaveLater(t, Row{Key: reviewKey(root)})
}
