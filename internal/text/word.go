package text

import (
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
)

// Word undoes what chat, mail and terminals do to a pasted word: it drops
// white space and invisible characters anywhere, and quotes at the ends.
func Word(pasted string) string {
	word := strings.Map(func(r rune) rune {
		if IsBlank(r) {
			return -1
		}
		return r
	}, pasted)
	return strings.TrimFunc(word, IsQuote)
}

// IsBlank reports whether r is white space or invisible.
func IsBlank(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

// IsQuote reports whether people put r around a word that they quote.
func IsQuote(r rune) bool { return strings.ContainsRune("\"'`“”„‘’«»<>", r) }

// Nearest returns the choice that takes the fewest edits to reach from word.
func Nearest(word string, choices []string) string {
	best, fewest := "", 0
	for _, choice := range choices {
		if edits := levenshtein.ComputeDistance(word, choice); best == "" || edits < fewest {
			best, fewest = choice, edits
		}
	}
	return best
}
