package ring

import (
	"slices"
	"strings"

	"peerd/protocol/wire"
)

// End sorts after every key.
const End = wire.EndKey

// Span is the keys from From, included, up to To. It does not wrap.
type Span struct{ From, To string }

// Prefixed returns the span of the keys that begin with prefix.
func Prefixed(prefix string) Span {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return Span{prefix, prefix[:i] + string([]byte{prefix[i] + 1})}
		}
	}
	return Span{prefix, End}
}

// Empty reports whether s holds no key.
func (s Span) Empty() bool { return s.From >= s.To }

// Has reports whether key lies in s.
func (s Span) Has(key string) bool { return s.From <= key && key < s.To }

// Spans is a set of keys: ascending spans that are not empty and do not touch.
// No method changes its receiver.
type Spans []Span

// Everything returns the set of all keys.
func Everything() Spans { return Spans{{"", End}} }

// arc returns the keys clockwise from one member's position up to another's.
func arc(from, to Member) Spans {
	if from.before(to) {
		return Spans{}.With(Span{from.Position, to.Position})
	}
	return Spans{}.With(Span{"", to.Position}, Span{from.Position, End})
}

// At returns the span that holds key.
func (set Spans) At(key string) (Span, bool) {
	for _, s := range set {
		if s.Has(key) {
			return s, true
		}
	}
	return Span{}, false
}

// Covers reports whether the set holds every key of s.
func (set Spans) Covers(s Span) bool {
	around, found := set.At(s.From)
	return found && s.To <= around.To
}

// With returns the union.
func (set Spans) With(added ...Span) Spans {
	union := append(append(make(Spans, 0, len(set)+len(added)), set...), added...)
	slices.SortFunc(union, func(a, b Span) int { return strings.Compare(a.From, b.From) })
	merged := union[:0]
	for _, s := range union {
		switch last := len(merged) - 1; {
		case s.Empty():
		case last >= 0 && s.From <= merged[last].To:
			merged[last].To = max(merged[last].To, s.To)
		default:
			merged = append(merged, s)
		}
	}
	return merged
}

// Without returns the difference. The removed spans must ascend.
func (set Spans) Without(removed ...Span) (rest Spans) {
	for _, s := range set {
		for _, hole := range removed {
			apart := hole.To <= s.From || hole.From >= s.To
			if apart || hole.Empty() {
				continue
			}
			if s.From < hole.From {
				rest = append(rest, Span{s.From, hole.From})
			}
			s.From = hole.To
		}
		if !s.Empty() {
			rest = append(rest, s)
		}
	}
	return rest
}

// Within returns the intersection.
func (set Spans) Within(other Spans) Spans { return set.Without(set.Without(other...)...) }
