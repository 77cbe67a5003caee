//go:build linux

package e2e

import (
	"slices"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestSearchByExtensionAloneAmongPeersOfRelease1(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.Binaries = testkit.Release1(t)
	old := add(t, c)
	add(t, c, "--join", invite(t, old))
	c.Binaries = binaries
	p := add(t, c, "--join", invite(t, old))
	testkit.Eventually(t, func() error {
		_, _, err := ringOf(t, c.Peers)
		return err
	})
	// With this many words, the old peers are almost sure to be the home of some.
	files := map[string]string{"omnibus.pdf": "1", "pdf notes.txt": "2", "a.tar.gz": "3", "b.mp4": "4", "c.mp3": "5", "d.jpg": "6", "e.png": "7", "f.csv": "8"}
	put(t, old, testkit.Folder(t, files), "--name", "x")
	testkit.Eventually(t, func() error { return catalogued(t, old) })

	for extensions, want := range map[string][]string{
		"pdf":                    {"x/omnibus.pdf"},
		"tar.gz,mp4,jpg,png,csv": {"x/a.tar.gz", "x/b.mp4", "x/d.jpg", "x/e.png", "x/f.csv"},
	} {
		got := foundNames(ctl(t, p, "search", "--ext", extensions, "--json").want(0))
		if !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			t.Errorf("--ext %s finds %q", extensions, got)
		}
	}
	ctl(t, p, "search", "omni*").want(0, "whole words", "no wildcards", "no names found")
	ctl(t, p, "search", "--min-size", "1").want(2, "--ext")
}
