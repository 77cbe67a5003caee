// Package text handles text on its way from and to people: files as editors
// save them, words as they are pasted, sizes as they are typed, and names as a
// terminal may safely show them.
package text

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decode returns a text file's content as UTF-8 with "\n" line ends. It reads
// UTF-8, UTF-16 and UTF-32, and refuses to guess a legacy code page.
func Decode(raw []byte) (string, error) {
	if enc := wideEncoding(raw); enc != nil {
		var err error
		if raw, err = enc.NewDecoder().Bytes(raw); err != nil {
			return "", fmt.Errorf("decode text: %w", err)
		}
	}
	s := strings.TrimLeft(string(raw), "\ufeff")
	s = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(s)
	s = strings.TrimRight(s, "\x1a") // the end-of-file mark of DOS
	if strings.ContainsRune(s, 0) {
		return "", errors.New("this is not a text file: it has NUL bytes")
	}
	number := 0
	for line := range strings.Lines(s) {
		if number++; !utf8.ValidString(line) {
			return "", fmt.Errorf("line %d is not UTF-8 (%q); save the file as UTF-8", number, strings.TrimSpace(line))
		}
	}
	return s, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, and UTF-16
// also by the zero byte beside a first character that is ASCII.
func wideEncoding(raw []byte) encoding.Encoding {
	switch {
	case len(raw) < 2:
		return nil
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(raw, []byte{0, 0, 0xfe, 0xff}):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}), raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}), raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
