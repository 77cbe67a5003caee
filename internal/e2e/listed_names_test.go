package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// confusable returns a folder whose entries' names are easily confused. Each holds its own path.
func confusable() map[string]string {
	entries := map[string]string{}
	for _, path := range []string{"\u00e9", "e\u0301", "caf\xe9", "caf\xe8", "\u00f6/x", "o\u0308/x", "a\n", `a\n`, "a", "a ", "\x1b\\"} {
		entries[path] = path
	}
	return entries
}

// wantEachListedNameToGetItsEntry checks the table and the JSON against the contents that are expected.
func wantEachListedNameToGetItsEntry(t *testing.T, p *cluster.Peer, contents []string) {
	t.Helper()
	testkit.Eventually(t, func() error { return catalogued(t, p) })
	const nameColumn = 73
	rows := strings.Split(ctl(t, p, "ls", "-r").want(0).stdout, "\n")[1:]
	read := func(ref string) string {
		var content strings.Builder
		_, err := p.Client.GetTo(t.Context(), ref, &content, control.GetOptions{})
		testkit.Check(t, err)
		return content.String()
	}
	var got []string
	for i, e := range ctl(t, p, "ls", "-r", "--json").want(0).objects("name", "cid") {
		if e["folder"] == true {
			continue
		}
		content := read(e["cid"].(string))
		for _, name := range []string{e["name"].(string), strings.TrimSpace(rows[i][nameColumn:])} {
			if byName := read(name); byName != content {
				t.Errorf("%q gets %q, not %q", name, byName, content)
			}
		}
		got = append(got, content)
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(contents))) {
		t.Errorf("the listed files hold %q, want %q", got, contents)
	}
}

func TestEveryNameThatLsPrintsGetsThatEntryAlsoInAFolderOfRelease1(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.Binaries = testkit.Release1(t)
	p, entries := add(t, c), confusable()
	folder := put(t, p, testkit.Folder(t, entries))
	testkit.Eventually(t, func() error { return catalogued(t, p) })
	testkit.Check(t, p.Stop())
	p.Binaries = binaries
	testkit.Check(t, p.Start(t.Context()))
	_, err := p.Client.PutReader(t.Context(), strings.NewReader("named as a CID"), control.PutOptions{Name: folder})
	testkit.Check(t, err)
	wantEachListedNameToGetItsEntry(t, p, append(slices.Collect(maps.Keys(entries)), "named as a CID"))
}

func TestAKillLeavesEachPutAbsentOrNamedWithItsManifest(t *testing.T) {
	t.Parallel()
	p, random := add(t, newCluster(t)), rand.New(rand.NewPCG(1, 0))
	for round := range testkit.Size(3, 60) {
		var putting sync.WaitGroup
		for worker := range 4 {
			putting.Go(func() {
				for i, err := 0, error(nil); err == nil; i++ {
					name := fmt.Sprint(round, "-", worker, "-", i)
					_, err = p.Client.PutReader(t.Context(), strings.NewReader(name), control.PutOptions{Name: name})
				}
			})
		}
		time.Sleep(time.Duration(50+random.IntN(100)) * time.Millisecond)
		p.Kill()
		putting.Wait()
		testkit.Check(t, p.Start(t.Context()))
		testkit.Eventually(t, func() error {
			// A lone peer counts every file that has a manifest as short.
			s, names := status(t, p), len(ctl(t, p, "ls", "--json").objects("name"))
			if s.ShortFiles != s.Files || names != s.Files {
				return fmt.Errorf("round %d: of %d files, %d have manifests and %d names", round, s.Files, s.ShortFiles, names)
			}
			return nil
		})
	}
}
