package text

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape returns s as it is if a terminal shows all of it. Otherwise it is
// [Printable] in a form that [Unescape] undoes: backslashes are doubled, and a
// blank at either end, which nobody would see, is an escape too.
func Escape(s string) string {
	if Printable(s) == s && strings.TrimSpace(s) == s {
		return s
	}
	s = Printable(strings.ReplaceAll(s, `\`, `\\`))
	if first, n := utf8.DecodeRuneInString(s); unicode.IsSpace(first) {
		s = escapeBlank(first) + s[n:]
	}
	if last, n := utf8.DecodeLastRuneInString(s); unicode.IsSpace(last) {
		s = s[:len(s)-n] + escapeBlank(last)
	}
	return s
}

func escapeBlank(r rune) string {
	if r < utf8.RuneSelf {
		return fmt.Sprintf(`\x%02x`, r)
	}
	return fmt.Sprintf(`\u%04x`, r)
}

// Unescape reads Go's escapes, such as \n, \xe9 and \u0301. It reports false, and
// returns s, if there is none or if a backslash begins no escape.
func Unescape(s string) (string, bool) {
	var b strings.Builder
	for rest := s; ; {
		i := strings.IndexByte(rest, '\\')
		if i < 0 {
			return b.String() + rest, rest != s
		}
		b.WriteString(rest[:i])
		r, isRune, tail, err := strconv.UnquoteChar(rest[i:], '"')
		switch {
		case err != nil:
			return s, false
		case isRune:
			b.WriteRune(r)
		default:
			b.WriteByte(byte(r))
		}
		rest = tail
	}
}
