package index

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"peerd/protocol/index/internal/words"
	"peerd/protocol/wire"
)

// ErrBadQuery marks a query that cannot be asked.
var ErrBadQuery = errors.New("cannot search")

// Query is what a person asks for.
type Query struct {
	Text string
	// Any takes the records with one of the words, and not only those with all.
	Any bool
	// Limit is how many of the best are wanted; 0 means all.
	Limit int
	// Sizes count from MinSize, included, up to BelowSize; a BelowSize of 0 is no bound.
	MinSize, BelowSize uint64
	// Extensions, if any, are those that a file may have, such as "tar.gz". With some, Text may be empty.
	Extensions []string
}

// matcher judges records by a query, alike on the peer that asks and those that answer.
type matcher struct {
	Query
	terms    []words.Term
	phrases  []string // what was typed without a space, and is more than one word
	suffixes []string
}

func badQuery(format string, args ...any) (*matcher, error) {
	return nil, fmt.Errorf("%w: %s", ErrBadQuery, fmt.Sprintf(format, args...))
}

func newMatcher(q Query) (*matcher, error) {
	switch {
	case len(q.Text) > wire.MaxQueryBytes:
		return badQuery("the query is too long, %d bytes where the limit is %d", len(q.Text), wire.MaxQueryBytes)
	case !utf8.ValidString(q.Text):
		return badQuery("the query is not UTF-8 text")
	case q.Limit < 0:
		return badQuery("the limit is negative; 0 asks for all")
	case q.BelowSize > 0 && q.MinSize >= q.BelowSize:
		return badQuery("the least size is above the greatest")
	case len(q.Extensions) > wire.MaxExtensions:
		return badQuery("there are %d extensions where the limit is %d", len(q.Extensions), wire.MaxExtensions)
	}
	m := &matcher{Query: q}
	for _, typed := range q.Extensions {
		extension := foldExtension(strings.TrimLeft(strings.TrimSpace(typed), "*."))
		isShortText := len(typed) <= wire.MaxExtensionSize && utf8.ValidString(typed)
		valid := isShortText && extension != "" && !strings.Contains(extension, "/")
		if !valid {
			return badQuery("%.40q is not an extension such as jpg or tar.gz", typed)
		}
		m.suffixes = append(m.suffixes, "."+extension)
	}
	count := m.split()
	if count == 0 && len(m.suffixes) > 0 {
		if err := m.askForExtensions(); err != nil {
			return nil, err
		}
		count = m.split()
	}
	switch {
	case count == 0:
		return badQuery("the query has no words; give letters or digits from a name or a tag, or an extension")
	case count > wire.MaxQueryWords:
		return badQuery("the query has too many words, %d where the limit is %d", count, wire.MaxQueryWords)
	}
	return m, nil
}

// askForExtensions gives words to a query that has only extensions. A file is filed
// under the words of its extension like any others, so one word of each finds all the
// files. The result is an ordinary query, which peers of release 1 answer too.
func (m *matcher) askForExtensions() error {
	var chosen []string
	for _, suffix := range m.suffixes {
		terms := words.Terms(suffix)
		if len(terms) == 0 {
			return fmt.Errorf("%w: the extension %q has no letter or digit, so give a word too", ErrBadQuery, suffix)
		}
		// The longest word is likely to have the shortest list.
		chosen = append(chosen, slices.MaxFunc(terms, func(a, b words.Term) int { return len(a.Word) - len(b.Word) }).Word)
	}
	m.Text, m.Any = strings.Join(chosen, " "), true
	return nil
}

func foldExtension(s string) string { return strings.ToLower(norm.NFKC.String(s)) }

// split finds the terms and phrases, and returns how many words they have.
func (m *matcher) split() (count int) {
	for typed := range strings.FieldsSeq(m.Text) {
		terms := words.Terms(typed)
		hasParts := len(terms) == 1 && len(terms[0].Parts) > 0
		if len(terms) > 1 || hasParts {
			m.phrases = append(m.phrases, words.Joined(typed))
		}
		for _, t := range terms {
			if !slices.ContainsFunc(m.terms, func(other words.Term) bool { return other.Word == t.Word && slices.Equal(other.Parts, t.Parts) }) {
				m.terms = append(m.terms, t)
				count += 1 + len(t.Parts)
			}
		}
	}
	return count
}

// plain reports whether the results are one word's list as it lies.
func (m *matcher) plain() bool {
	return len(m.terms) == 1 && len(m.phrases) == 0 && len(m.suffixes) == 0 && m.MinSize == 0 && m.BelowSize == 0
}

func (m *matcher) question() *wire.Question {
	q := &wire.Question{Text: m.Text, Any: m.Any, MinSize: m.MinSize, BelowSize: m.BelowSize, Extensions: m.Extensions}
	if m.Limit <= wire.MaxEntries {
		q.Limit = uint32(m.Limit)
	}
	return q
}

func queryOf(q *wire.Question) Query {
	return Query{q.GetText(), q.GetAny(), int(q.GetLimit()), q.GetMinSize(), q.GetBelowSize(), q.GetExtensions()}
}

// match is an entry and its rank: the terms that it lacks, the phrases that it
// has only in pieces, the sum of its words' places, and its bulk.
type match struct {
	entry *wire.Entry
	rank  [4]uint32
}

// compare puts the better first. For a plain query that is the order of the keys.
func compare(a, b match) int {
	if c := slices.Compare(a.rank[:], b.rank[:]); c != 0 {
		return c
	}
	x, y := a.entry.GetRecord(), b.entry.GetRecord()
	return cmp.Or(strings.Compare(x.GetName(), y.GetName()), bytes.Compare(x.GetPublisher(), y.GetPublisher()))
}

// best sorts matches, and keeps at most limit of them unless that is 0.
func best(matches []match, limit int) []match {
	slices.SortFunc(matches, compare)
	if limit > 0 {
		return matches[:min(limit, len(matches))]
	}
	return matches
}

// judge reports whether an entry matches, and has none of the words to skip.
func (m *matcher) judge(e *wire.Entry, skip []string) (match, bool) {
	r := e.GetRecord()
	if !m.passes(r) {
		return match{}, false
	}
	w := wordingOf(r)
	var lacking, places uint32
	for _, t := range m.terms {
		if p := placeOf(&w, t); p == nowhere {
			lacking++
		} else {
			places += uint32(p)
		}
	}
	hasEnough := int(lacking) < len(m.terms) && (lacking == 0 || m.Any)
	if !hasEnough || slices.ContainsFunc(skip, func(word string) bool { return w.find(word) != nowhere }) {
		return match{}, false
	}
	return match{e, [4]uint32{lacking, m.scattered(r), places, w.bulk(r)}}, true
}

func (m *matcher) passes(r *wire.Record) bool {
	wrongSize := r.GetSize() < m.MinSize || m.BelowSize > 0 && r.GetSize() >= m.BelowSize
	if r.GetRemoved() || wrongSize {
		return false
	}
	return len(m.suffixes) == 0 || !r.GetFolder() && slices.ContainsFunc(m.suffixes, func(suffix string) bool {
		return strings.HasSuffix(foldExtension(r.GetName()), suffix)
	})
}

func placeOf(w *wording, t words.Term) place {
	whole := w.find(t.Word)
	if len(t.Parts) == 0 {
		return whole
	}
	worst := inBase
	for _, part := range t.Parts {
		worst = max(worst, w.find(part))
	}
	return min(whole, worst)
}

func (m *matcher) scattered(r *wire.Record) (count uint32) {
	if len(m.phrases) == 0 {
		return 0
	}
	text := words.Joined(r.GetName())
	for _, tag := range r.GetTags() {
		text += " " + words.Joined(tag)
	}
	for _, phrase := range m.phrases {
		if !strings.Contains(text, phrase) {
			count++
		}
	}
	return count
}
