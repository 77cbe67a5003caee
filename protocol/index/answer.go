package index

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

const (
	// stretchPages bounds the work of one answer, so that a long list holds up nothing else.
	stretchPages = 8
	// A probe of a list with more than shortList entries gets only its length.
	shortList = wire.MaxEntries
	// answerBytes bounds the entries of a message. Any page of the catalog is smaller.
	answerBytes = wire.MaxMessageBytes * 3 / 4
)

// pager reads a page of a word's list, or reports that it cannot.
type pager func(catalog.Query) (catalog.Page, bool)

// answer returns nil if this peer is not the home, and has no replica that will do.
func (x *Index) answer(key wordKey, q *wire.Question) *wire.Answer {
	if x.ring.Owns(string(key)) {
		if a := readStretch(key, q, x.cfg.Catalog.Count(key.span(nil)), x.cfg.Catalog.ReadHere); a != nil {
			return a
		}
		return &wire.Answer{Busy: true}
	}
	r := x.replicas[key]
	if r == nil || !x.now().Before(r.promised) {
		return nil
	}
	a := readStretch(key, q, r.total, r.page)
	if a != nil {
		x.stats.ByReplica++
	}
	return a
}

// readStretch returns nil if it can read nothing.
func readStretch(key wordKey, q *wire.Question, total int, read pager) *wire.Answer {
	a, rest := &wire.Answer{Total: uint64(total), Whole: true}, key.span(q.GetFrom())
	m, err := newMatcher(queryOf(q))
	if err != nil {
		return &wire.Answer{}
	}
	if q.GetProbe() && total > shortList {
		page, ok := read(catalog.Query{Span: rest, Limit: 1})
		if !ok {
			return nil
		}
		a.Counted, a.Whole = true, page.Whole
		return a
	}
	pages, pageLimit := stretchPages, 0
	if m.plain() {
		pages, pageLimit = 1, m.Limit
	}
	var kept []match
	for i := 0; i < pages && !rest.Empty(); i++ {
		page, ok := read(catalog.Query{Span: rest, Limit: pageLimit})
		if !ok && i == 0 {
			return nil
		}
		more, matched := m.merge(kept, page.Entries, q.GetSkip())
		overflows := i > 0 && !fits(more)
		if !ok || overflows {
			break
		}
		kept, rest = more, page.Rest
		a.Whole = a.GetWhole() && page.Whole
		a.Matched += uint32(matched)
	}
	for _, found := range kept {
		a.Entries = append(a.Entries, found.entry)
	}
	if !rest.Empty() {
		a.Next = []byte(rest.From)
	}
	return a
}

// merge returns the best of kept and of the entries that match, and how many those are.
func (m *matcher) merge(kept []match, entries []*wire.Entry, skip []string) (merged []match, matched int) {
	merged = slices.Clone(kept)
	for _, e := range entries {
		if found, ok := m.judge(e, skip); ok {
			merged = append(merged, found)
		}
	}
	return best(merged, m.Limit), len(merged) - len(kept)
}

func fits(matches []match) bool {
	size := 0
	for _, m := range matches {
		size += proto.Size(m.entry)
	}
	return len(matches) <= wire.MaxEntries && size <= answerBytes
}
