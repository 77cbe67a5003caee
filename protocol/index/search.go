package index

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"peerd/protocol"
	"peerd/protocol/index/internal/words"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

const (
	// maxProbed bounds the words whose lists are measured to find the shortest.
	maxProbed = 16
	// listWindow is how many lists of a union are read at once.
	listWindow = 8
	// maxResults and maxStretches end a search that a peer would feed for ever.
	maxResults   = 1 << 20
	maxStretches = 1 << 16
	// incomplete stands for the length of a list that may have gaps, so that any whole one is cheaper.
	incomplete = math.MaxInt32 / 2
)

// Result is what a search found.
type Result struct {
	// Records has the best first.
	Records []*wire.Record
	// Total counts the matches, those beyond the limit included.
	Total int
	// Whole is false if matches may be missing.
	Whole bool
}

// search is one query under way. It reads the lists of a cover: words of which
// every match has at least one.
type search struct {
	*matcher
	x     *Index
	done  func(Result)
	ended bool

	matches []match
	seen    map[string]bool // name and publisher
	result  Result
}

// Search calls done once, and never before it returns, unless cancel is called
// first. Its error matches [ErrBadQuery].
func (x *Index) Search(q Query, done func(Result)) (cancel func(), err error) {
	m, err := newMatcher(q)
	if err != nil {
		return nil, err
	}
	s := &search{matcher: m, x: x, done: done, seen: map[string]bool{}, result: Result{Whole: true}}
	oneWord := len(m.terms) == 1 && len(m.terms[0].Parts) == 0
	if m.Any || oneWord {
		var cover []string
		for _, t := range m.terms {
			cover = append(cover, coverOf(t, func(part string) int { return -len(part) })...)
		}
		s.read(cover)
	} else {
		s.probe()
	}
	return func() { s.ended = true }, nil
}

// coverOf returns a term's word and, if it has parts, the cheapest of those.
func coverOf(t words.Term, cost func(word string) int) []string {
	if len(t.Parts) == 0 {
		return []string{t.Word}
	}
	return []string{t.Word, slices.MinFunc(t.Parts, func(a, b string) int { return cmp.Compare(cost(a), cost(b)) })}
}

// probe asks for the length of each word's list. A short list comes with its
// matches, and the first that is enough by itself ends the search.
func (s *search) probe() {
	terms := slices.SortedStableFunc(slices.Values(s.terms), func(a, b words.Term) int { return len(b.Word) - len(a.Word) })
	var asked []string
	for i, t := range terms {
		if len(asked) >= maxProbed {
			terms = terms[:i]
			break
		}
		asked = distinct(append(append(asked, t.Word), t.Parts...))
	}
	lengths, silent := map[string]int{}, map[string]bool{}
	for _, word := range asked {
		q := s.question()
		q.Probe = true
		s.ask(keyOf(word), q, "", func(_ protocol.PeerID, a *wire.Answer) {
			enough := slices.ContainsFunc(terms, func(t words.Term) bool { return t.Word == word && len(t.Parts) == 0 })
			hasAllMatches := a.GetWhole() && !a.GetCounted() && len(a.GetNext()) == 0
			if enough && hasAllMatches {
				s.take(a, nil)
				s.finish()
				return
			}
			lengths[word], silent[word] = int(a.GetTotal()), a == nil
			if !a.GetWhole() {
				lengths[word] = incomplete
			}
			if len(lengths) == len(asked) {
				s.readCheapest(terms, lengths, silent)
			}
		})
	}
}

// readCheapest reads the shortest cover that is whole. Failing that, it reads
// all that answered, since each may have what another has lost.
func (s *search) readCheapest(terms []words.Term, lengths map[string]int, silent map[string]bool) {
	var cheapest, all []string
	least := int64(incomplete)
	for _, t := range terms {
		cover, cost := coverOf(t, func(word string) int { return lengths[word] }), int64(0)
		for _, word := range cover {
			cost += int64(lengths[word])
		}
		all = append(all, cover...)
		if cost < least {
			cheapest, least = cover, cost
		}
	}
	if cheapest == nil {
		cheapest = slices.DeleteFunc(all, func(word string) bool { return silent[word] })
		s.result.Whole = false
	}
	s.read(cheapest)
}

func distinct(list []string) (kept []string) {
	for _, word := range list {
		if !slices.Contains(kept, word) {
			kept = append(kept, word)
		}
	}
	return kept
}

// read takes each match from the list of the first word that it has, so that it
// counts once. Lists that are known to have gaps are read in full.
func (s *search) read(cover []string) {
	cover, gaps := distinct(cover), !s.result.Whole
	call.Each(len(cover), listWindow, func(i int, next func()) {
		skip := cover[:i]
		if gaps {
			skip = nil
		}
		s.readList(keyOf(cover[i]), skip, next)
	}, func() {
		if gaps {
			s.result.Total = len(s.seen) // the sum has counted some twice
		}
		s.finish()
	})
}

// readList goes through a word's list, a stretch at a time.
func (s *search) readList(key wordKey, skip []string, done func()) {
	stretches := 0
	var readFrom func(from []byte, holder protocol.PeerID)
	readFrom = func(from []byte, holder protocol.PeerID) {
		q := s.question()
		q.Skip, q.From = skip, from
		s.ask(key, q, holder, func(holder protocol.PeerID, a *wire.Answer) {
			s.take(a, skip)
			stretches++
			next := a.GetNext()
			endless := bytes.Compare(next, from) <= 0 || stretches == maxStretches || len(s.seen) >= maxResults
			switch {
			case len(next) == 0:
			case s.plain() && s.full(): // the list has the best first
				s.result.Total = int(a.GetTotal())
			case endless:
				s.result.Whole = false
			default:
				s.x.env.Clock.After(0, func() { readFrom(next, holder) }) // a home that asks itself lets other work in
				return
			}
			done()
		})
	}
	readFrom(nil, "")
}

// full reports whether the search has as many matches as were asked for.
func (s *search) full() bool { return s.Limit > 0 && len(s.matches) == s.Limit }

// take adds an answer's matches. It believes none that it has not judged and verified itself.
func (s *search) take(a *wire.Answer, skip []string) {
	s.result.Total += int(a.GetMatched())
	s.result.Whole = s.result.Whole && a.GetWhole()
	full := s.full()
	for _, e := range a.GetEntries() {
		m, matches := s.judge(e, skip)
		identity := e.GetRecord().GetName() + "\x00" + string(e.GetRecord().GetPublisher())
		tooPoor := matches && full && compare(m, s.matches[s.Limit-1]) > 0
		switch {
		case tooPoor, matches && s.seen[identity]:
		case matches && s.x.cfg.Verify(e.GetRecord()):
			s.matches = append(s.matches, m)
			s.seen[identity] = true
		default:
			s.result.Total--
			s.result.Whole = false
		}
	}
	if s.Limit > 0 {
		s.matches = best(s.matches, s.Limit)
	}
}

func (s *search) finish() {
	for _, m := range best(s.matches, s.Limit) {
		s.result.Records = append(s.result.Records, m.entry.GetRecord())
	}
	s.result.Total = max(s.result.Total, len(s.matches))
	s.ended = true
	s.done(s.result)
}
