// Package words splits names and queries into words, and gives each word one
// spelling. Every peer must split alike, so a change here is a change of the
// protocol. docs/guide/search.md has examples.
package words

import (
	"strings"

	"github.com/clipperhouse/uax29/v2/graphemes"
	"golang.org/x/text/unicode/norm"
)

// Term is one thing that a query asks for. A text has it if it has Word, or all of Parts.
type Term struct {
	Word string
	// Parts is empty unless Word was typed in camelCase.
	Parts []string
}

// Of returns the words that a text is found by, some perhaps more than once.
// camelCase gives its parts and the whole, so that letter case never decides a
// match. A script without spaces gives each character and each pair.
func Of(text string) (list []string) {
	runs(text, func(kind class, pieces []string) {
		list = append(list, pieces...)
		switch {
		case len(pieces) == 1:
		case kind == unspaced:
			list = append(list, pairs(pieces)...)
		default:
			list = append(list, strings.Join(pieces, ""))
		}
	})
	return list
}

// Terms returns what a query asks for.
func Terms(query string) (terms []Term) {
	runs(query, func(kind class, pieces []string) {
		switch {
		case len(pieces) == 1:
			terms = append(terms, Term{Word: pieces[0]})
		case kind == unspaced:
			for _, pair := range pairs(pieces) {
				terms = append(terms, Term{Word: pair})
			}
		default:
			terms = append(terms, Term{strings.Join(pieces, ""), append([]string(nil), pieces...)})
		}
	})
	return terms
}

// Joined returns a text's words in order, with nothing between them.
func Joined(text string) string {
	var b strings.Builder
	runs(text, func(_ class, pieces []string) {
		for _, piece := range pieces {
			b.WriteString(piece)
		}
	})
	return b.String()
}

func pairs(pieces []string) (list []string) {
	for i := 1; i < len(pieces); i++ {
		list = append(list, pieces[i-1]+pieces[i])
	}
	return list
}

// runs visits each stretch of one class of characters. The pieces last only for the call.
func runs(text string, visit func(kind class, pieces []string)) {
	folded, chars := characters(text)
	var pieces []string
	for from, i := 0, 0; i < len(chars); i++ {
		kind, last := chars[i].class, i+1 == len(chars) || chars[i+1].class != chars[i].class
		standsAlone := kind == unspaced || kind == symbol
		endsPiece := last || standsAlone || kind == letter && humpAt(folded, chars, i+1)
		if endsPiece {
			pieces = append(pieces, folded[from:chars[i].end])
			from = chars[i].end
		}
		if last || kind == symbol {
			if kind != gap {
				visit(kind, pieces)
			}
			pieces = pieces[:0]
		}
	}
}

// characters returns a text in its one spelling, and where each character of that ends.
func characters(text string) (string, []character) {
	folded, chars := make([]byte, 0, len(text)), make([]character, 0, len(text))
	for clusters := graphemes.FromString(norm.NFKC.String(strings.ToValidUTF8(text, " "))); clusters.Next(); {
		var c character
		folded, c = fold(folded, clusters.Value())
		if c.class != invisible {
			c.end = len(folded)
			chars = append(chars, c)
		}
	}
	return string(folded), chars
}

// humpAt reports whether a part of camelCase begins at a letter that follows
// another: at the P of myPhotos and at the S of HTTPServer, but nowhere in URLs.
func humpAt(folded string, chars []character, i int) bool {
	lowerAt := func(i int) bool { return i < len(chars) && chars[i].lower }
	if !chars[i].upper {
		return false
	}
	return lowerAt(i-1) || chars[i-1].upper && lowerAt(i+1) && (lowerAt(i+2) || folded[chars[i].end:chars[i+1].end] != "s")
}
