package text

import (
	"fmt"
	"strings"
)

// Count writes a number and a noun, in the plural unless that is 1.
func Count(n int, noun string) string {
	stem, endsInY := strings.CutSuffix(noun, "y")
	afterVowel := strings.TrimRight(stem, "aeiou") != stem
	switch {
	case n == 1:
	case endsInY && !afterVowel:
		noun = stem + "ies"
	default:
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
