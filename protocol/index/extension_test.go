package index

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestAnExtensionAloneFindsEveryFileThatHasIt(t *testing.T) {
	extensions := []string{"pdf", "PdF", "mp4", "mp3", "7z", "tar.gz", "gz", "c++", "c", "ＪＰＧ", "größe", "写真", "001"}
	w := newWorld(t, 1, 5, DefaultSettings())
	var all []string
	for i, extension := range extensions { // each also stands where it is no extension
		all = append(all, fmt.Sprintf("%s/%d.%s", extensions[(i+1)%len(extensions)], i, extension), extension+" notes")
	}
	w.put(all...)
	for range 60 {
		q := Query{Text: []string{"", "*"}[w.rng.IntN(2)]}
		for range 1 + w.rng.IntN(3) {
			q.Extensions = append(q.Extensions, extensions[w.rng.IntN(len(extensions))])
		}
		want := slices.DeleteFunc(slices.Clone(all), func(name string) bool {
			return !slices.ContainsFunc(q.Extensions, func(e string) bool { return strings.HasSuffix(strings.ToLower(name), "."+strings.ToLower(e)) })
		})
		got := w.search(w.anyPeer(), q)
		if !slices.Equal(slices.Sorted(slices.Values(names(got))), slices.Sorted(slices.Values(want))) || got.Total != len(want) || !got.Whole {
			t.Fatalf("%+v gives %q of %d, want %q", q, names(got), got.Total, want)
		}
	}
	if _, err := w.anyPeer().Search(Query{Extensions: []string{"pdf", "--"}}, nil); !errors.Is(err, ErrBadQuery) || !strings.Contains(err.Error(), "give a word") {
		t.Errorf("an extension without a word gave %v", err)
	}
}
