package text_test

import (
	"strings"
	"testing"

	"peerd/internal/text"
)

func FuzzWhatIsEscapedIsVisibleAndReadsBack(f *testing.F) {
	for _, s := range []string{"plain", `a\nb`, "a\nb", "a\\\n", " both ", " ", "\u00a0", "caf\xe9", "\x1b[2J\u202e", `"\`} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		escaped := text.Escape(s)
		if text.Printable(escaped) != escaped || strings.TrimSpace(escaped) != escaped {
			t.Errorf("%q is shown as %q", s, escaped)
		}
		if back, _ := text.Unescape(escaped); escaped != s && back != s {
			t.Errorf("%q reads back as %q", s, back)
		}
		if same, ok := text.Unescape(s); !ok && same != s {
			t.Errorf("%q has no escapes, and became %q", s, same)
		}
	})
}
