package text

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

func wide(s string, bigEndian bool) []byte {
	var out []byte
	for _, u := range utf16.Encode([]rune(s)) {
		if bigEndian {
			out = append(out, byte(u>>8), byte(u))
		} else {
			out = append(out, byte(u), byte(u>>8))
		}
	}
	return out
}

func TestDecodeReadsWhatEditorsSave(t *testing.T) {
	const want = "a = 'é'\nb = 2\n"
	crlf := strings.ReplaceAll(want, "\n", "\r\n")
	for name, raw := range map[string][]byte{
		"plain":            []byte(want),
		"BOM and CRLF":     []byte("\ufeff" + crlf),
		"CR":               []byte(strings.ReplaceAll(want, "\n", "\r")),
		"UTF-16LE":         wide("\ufeff"+crlf, false),
		"UTF-16BE":         wide("\ufeff"+crlf, true),
		"UTF-16LE, no BOM": wide(want, false),
	} {
		if got, err := Decode(raw); got != want || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	if _, err := Decode([]byte("a = 1\nb = '\xe9'\n")); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("Latin-1: got %v, want an error that names line 2", err)
	}
}

func TestParseSize(t *testing.T) {
	for typed, want := range map[string]int64{
		"10GB": 10e9, "10 gib": 10 << 30, "10G": 10 << 30, " 1.5 MiB ": 3 << 19, "0": 0, "4096": 4096,
		"10\u00a0MB": 10e6, "100 bytes": 100, "0.125GiB": 1 << 27, "1_000_000": 1e6,
	} {
		if got, err := ParseSize(typed); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", typed, got, err, want)
		}
	}
	for typed, cause := range map[string]string{
		"1,5GB": "ambiguous", "1.500 MB": "ambiguous", "10": "no unit", "20Mbit": "bits", "-1GB": "not a size",
		"": "not a size", "10 gigs": "not a size", "99999EB": "too large", "1.2.3GB": "not a size",
	} {
		if _, err := ParseSize(typed); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("ParseSize(%q): got %v, want %q", typed, err, cause)
		}
	}
}

func TestWord(t *testing.T) {
	if got := Word(" “ab\u200bc\r\n de” \n"); got != "abcde" {
		t.Errorf("got %q", got)
	}
}

func FuzzOutputNeverSteersTheTerminal(f *testing.F) {
	for _, s := range []string{"plain é 日本", "\x1b[2J", "\u009b31m", "a\u202eb", "\xff\x9b", "\x7f\n"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		line, err := JSONLine(s)
		if err != nil {
			t.Fatal(err)
		}
		for _, out := range []string{Printable(s), strings.TrimSuffix(line, "\n")} {
			if !utf8.ValidString(out) || strings.ContainsFunc(out, unicode.IsControl) || strings.Contains(out, "\u202e") {
				t.Fatalf("%q came out as %q", s, out)
			}
		}
		var back string
		if err := json.Unmarshal([]byte(line), &back); err != nil || utf8.ValidString(s) && back != s {
			t.Fatalf("%q came back as %q, %v", s, back, err)
		}
	})
}

func FuzzInput(f *testing.F) {
	f.Add([]byte("10 GiB"))
	f.Add(wide("\ufeffx", true))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if s, err := Decode(raw); err == nil && (!utf8.ValidString(s) || strings.Contains(s, "\r")) {
			t.Fatalf("Decode(%q) = %q", raw, s)
		}
		if n, err := ParseSize(string(raw)); err == nil && n < 0 {
			t.Fatalf("ParseSize(%q) = %d", raw, n)
		}
	})
}

func TestParseDuration(t *testing.T) {
	for in, want := range map[string]string{"90s": "90s", "1h30m": "90m", " 10 Min ": "10m", "2 days": "2d", "1.5h": "90m", "1w": "7d", "0": "0s", "5ms": "5ms"} {
		if d, err := ParseDuration(in); err != nil || Duration(d) != want {
			t.Errorf("%q gave %v, %v", in, d, err)
		}
	}
	for _, in := range []string{"", "10", "-1s", "1 month", "1h 30", "1,5h", "99999999w"} {
		if d, err := ParseDuration(in); err == nil {
			t.Errorf("%q gave %v", in, d)
		}
	}
}

func FuzzADurationReadsBack(f *testing.F) {
	f.Add("1h 30 min")
	f.Fuzz(func(t *testing.T, in string) {
		if d, err := ParseDuration(in); err == nil {
			if back, err := ParseDuration(Duration(d)); err != nil || (back-d).Abs() > d>>40+2 {
				t.Fatalf("%v reads back as %v, %v", d, back, err)
			}
		}
	})
}
