package names

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"peerd/internal/ringset"
	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// joinWait is how long a read waits for the peer to get onto the rings.
const joinWait = 10 * time.Second

// leastPage is the fewest entries that a listing asks for, since some entries make no item.
const leastPage = 16

// Query says which names to list. The zero value is the top level.
type Query struct {
	// Prefix is what the names begin with, From the least, and To one past the
	// greatest. Each may be empty.
	Prefix, From, To string
	// Recursive lists the files at every depth, and the folders that were put.
	// Otherwise a folder stands for all that is in it, unless the query names it
	// or a bound cuts through it.
	Recursive bool
	// Limit is the most items wanted; 0 means all.
	Limit int
}

// Item is one line of a listing.
type Item struct {
	// Name ends in a slash if it is only what some names begin with.
	Name string
	// Record is nil in that case.
	Record *wire.Record
}

// Clean returns the query in the spelling that names have.
func (q Query) Clean() (_ Query, err error) {
	for _, start := range []*string{&q.Prefix, &q.From, &q.To} {
		*start, err = cleanStart(*start)
		if err != nil {
			return q, err
		}
	}
	if q.To != "" && q.From > q.To {
		err = fmt.Errorf("the range runs backwards: %q comes after %q", q.From, q.To)
	}
	return q, err
}

// cleanStart cleans the start of a name, which may end in a slash or a dot.
func cleanStart(typed string) (string, error) {
	folder, last := "", typed
	if i := strings.LastIndexByte(typed, '/'); i >= 0 {
		folder, last = typed[:i+1], typed[i+1:]
	}
	named := func(element string) bool { return element != "" && element != "." }
	switch {
	case named(last):
		return catalog.CleanName(typed)
	case !slices.ContainsFunc(strings.Split(folder, "/"), named):
		return "", nil
	}
	name, err := catalog.CleanName(folder)
	return name + "/" + last, err
}

// read fetches a page, which is empty and not whole if the ring is out of reach.
func (s *Service) read(t *task.Task, from ringset.Place, q catalog.Query) (catalog.Page, error) {
	if !s.joined.IsSet() && t.Within(joinWait, func() error { return s.joined.Wait(t) }) != nil {
		return catalog.Page{}, t.Err()
	}
	return task.Await(t, func(done func(catalog.Page)) { from.Catalog.Read(q, done) })
}

// unanswered tells a page that nobody answered from one that may only lack entries.
func unanswered(page catalog.Page) bool { return !page.Whole && page.Rest == (ring.Span{}) }

var errEnough = errors.New("the limit is reached")

// lister is one listing under way.
type lister struct {
	*Service
	Query
	visit func([]Item) error

	whole bool
	count int
	items []Item // not yet shown to visit
	// shown holds the latest name's items, and the folders whose names it begins with.
	shown []Item
}

// List shows visit the names of a clean query in byte order, a page at a time.
// It reports whether those were all, which is not so if peers did not answer.
func (s *Service) List(t *task.Task, q Query, visit func([]Item) error) (whole bool, err error) {
	l := &lister{Service: s, Query: q, visit: visit, whole: true}
	span := ring.Prefixed(q.Prefix)
	span.From = max(span.From, q.From)
	if q.To != "" {
		span.To = min(span.To, q.To)
	}
	err = l.level(t, span, len(q.Prefix))
	if err == nil || errors.Is(err, errEnough) {
		err = l.flush()
	}
	return l.whole, err
}

func (l *lister) level(t *task.Task, span ring.Span, depth int) error {
	q := catalog.Query{Span: span, Fold: !l.Recursive, Depth: depth}
	for !q.Span.Empty() {
		if err := l.flush(); err != nil {
			return err
		}
		if l.Limit > 0 {
			q.Limit = max(l.Limit-l.count, leastPage)
		}
		page, err := l.read(t, l.cfg.Ordered, q)
		if err != nil {
			return err
		}
		l.whole, q.Span = l.whole && page.Whole, page.Rest
		for _, e := range page.Entries {
			if err := l.take(t, e.GetRecord(), span, depth); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *lister) take(t *task.Task, r *wire.Record, span ring.Span, depth int) error {
	name := r.GetName()
	slash := strings.IndexByte(name[min(depth, len(name)):], '/')
	innerFolder := r.GetFolder() && InFolder(r)
	switch {
	case l.Recursive && innerFolder:
		return nil
	case l.Recursive || slash < 0:
		return l.add(Item{name, r})
	}
	folder := name[:depth+slash+1]
	cutByBound := strings.HasPrefix(l.From, folder) || strings.HasPrefix(l.To, folder)
	if folder != l.Prefix+"/" && !cutByBound {
		return l.add(Item{Name: folder})
	}
	inner := ring.Prefixed(folder)
	return l.level(t, ring.Span{From: max(inner.From, span.From), To: min(inner.To, span.To)}, len(folder))
}

// add leaves out what says nothing new: the same content from another
// publisher, and the bare start of names that lie in a folder just shown.
func (l *lister) add(item Item) error {
	l.shown = slices.DeleteFunc(l.shown, func(old Item) bool { return !strings.HasPrefix(item.Name, old.Name) })
	if slices.ContainsFunc(l.shown, item.repeats) {
		return nil
	}
	l.shown, l.items = append(l.shown, item), append(l.items, item)
	l.count++
	if l.count == l.Limit {
		return errEnough
	}
	return nil
}

func (item Item) repeats(old Item) bool {
	if item.Record != nil {
		return old.Name == item.Name && CID(old.Record) == CID(item.Record)
	}
	sameFolder := old.Record.GetFolder() && old.Name+"/" == item.Name
	return sameFolder || old.Name == item.Name
}

func (l *lister) flush() error {
	items := l.items
	l.items = nil
	if len(items) == 0 {
		return nil
	}
	return l.visit(items)
}
