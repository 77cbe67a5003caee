package text

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Printable returns s with everything that could steer a terminal written as
// an escape: control characters, direction overrides and invalid UTF-8.
func Printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if steers(r) || r == utf8.RuneError && n == 1 {
			quoted := strconv.QuoteToASCII(s[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(s[:n])
		}
		s = s[n:]
	}
	return b.String()
}

// JSONLine returns v as one line of JSON that is safe to show on a terminal.
func JSONLine[T any](v T) (string, error) {
	var b strings.Builder
	err := json.NewEncoder(SafeJSON{&b}).Encode(v)
	return b.String(), err
}

// SafeJSON passes whole lines of JSON on to W, and escapes what encoders leave
// alone though it steers a terminal: DEL, C1 controls and direction overrides.
type SafeJSON struct{ W io.Writer }

func (s SafeJSON) Write(lines []byte) (int, error) {
	safe := make([]byte, 0, len(lines))
	for _, r := range string(lines) {
		if r != '\n' && steers(r) {
			safe = fmt.Appendf(safe, `\u%04x`, r)
		} else {
			safe = utf8.AppendRune(safe, r)
		}
	}
	_, err := s.W.Write(safe)
	return len(lines), err
}

func steers(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}
