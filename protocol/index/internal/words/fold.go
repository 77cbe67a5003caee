package words

import (
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// class says how a character joins those beside it.
type class uint8

const (
	gap       class = iota // ends a word
	invisible              // is passed over, as a soft hyphen is
	letter
	digit
	unspaced // of a script that does not mark where words end
	symbol   // a word by itself, as an emoji is
)

// character is what a reader takes for one: a base and its marks.
type character struct {
	end          int
	class        class
	upper, lower bool
}

var (
	// Korean has spaces, but none inside a compound or before a particle.
	unspacedScripts = []*unicode.RangeTable{
		unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Hangul, unicode.Thai, unicode.Lao, unicode.Khmer, unicode.Myanmar, unicode.Tibetan,
	}
	// In these scripts people leave marks out. In others, such as Japanese or
	// Hindi, a mark makes another word.
	accentedScripts = []*unicode.RangeTable{unicode.Latin, unicode.Greek, unicode.Cyrillic, unicode.Arabic, unicode.Hebrew}
	// plainLetters spells the letters whose accent Unicode does not take apart.
	plainLetters = map[rune]string{'ß': "ss", 'æ': "ae", 'œ': "oe", 'ø': "o", 'ł': "l", 'đ': "d", 'ð': "d", 'þ': "th", 'ħ': "h"}
)

const (
	zeroWidthSpace = '\u200b'
	longVowel      = 'ー' // Japanese, though Unicode gives it no script
	tatweel        = 'ـ' // stretches an Arabic word
)

func classOf(r rune) class {
	switch {
	case r == tatweel, unicode.Is(unicode.Cf, r) && r != zeroWidthSpace, unicode.IsMark(r):
		return invisible
	case unicode.IsDigit(r):
		return digit
	case unicode.Is(unicode.So, r) && r != utf8.RuneError:
		return symbol
	case !unicode.IsLetter(r) && !unicode.IsNumber(r):
		return gap
	case r == longVowel, unicode.In(r, unspacedScripts...):
		return unspaced
	}
	return letter
}

// fold appends a grapheme cluster, in lower case and without accents.
func fold(folded []byte, cluster string) ([]byte, character) {
	if len(cluster) == 1 {
		return foldASCII(folded, cluster[0])
	}
	base, _ := utf8.DecodeRuneInString(cluster)
	c := character{class: classOf(base)}
	switch c.class {
	case gap, invisible:
		return folded, c
	case digit, symbol:
		return utf8.AppendRune(folded, base), c
	case letter:
		c.upper, c.lower = unicode.IsUpper(base), unicode.IsLower(base)
	}
	accented := unicode.In(base, accentedScripts...)
	if accented {
		cluster = norm.NFD.String(cluster)
	}
	for _, r := range cluster {
		isAccent := accented && unicode.IsMark(r)
		if isAccent || unicode.In(r, unicode.Cf, unicode.Variation_Selector) {
			continue
		}
		r = unicode.ToLower(unicode.ToUpper(r)) // by way of upper case, ς is σ and ı is i
		if plain, found := plainLetters[r]; found {
			folded = append(folded, plain...)
		} else {
			folded = utf8.AppendRune(folded, r)
		}
	}
	return folded, c
}

func foldASCII(folded []byte, b byte) ([]byte, character) {
	switch {
	case 'a' <= b && b <= 'z':
		return append(folded, b), character{class: letter, lower: true}
	case 'A' <= b && b <= 'Z':
		return append(folded, b-'A'+'a'), character{class: letter, upper: true}
	case '0' <= b && b <= '9':
		return append(folded, b), character{class: digit}
	}
	return folded, character{}
}
