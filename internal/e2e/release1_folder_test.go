//go:build linux

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// release1Partner is where the other publisher listened while the folders were
// written. They remember it, so the test listens there in its place.
const release1Partner = "127.0.47.1:9471"

// release1File is something that release 1 was given. testdata/release1/README.md lists them.
type release1File struct {
	name string
	// size is that of the file, or of each one in a folder that has entries.
	size, entries int
	// kind is how the peer holds it; empty if it does not.
	kind string
}

var (
	release1Tiny     = release1File{name: "notes/tiny.txt", size: 40, kind: "pinned"}
	release1Middle   = release1File{name: "notes/middle.txt", size: 60 << 10, kind: "pinned"}
	release1Large    = release1File{name: "video/large.bin", size: 2<<20 + 300<<10, kind: "pinned"}
	release1Album    = release1File{name: "album", size: 20 << 10, entries: 24, kind: "pinned"}
	release1Late     = release1File{name: "late/café.bin", size: 1<<20 + 5<<10, kind: "pinned"}
	release1Unpinned = release1File{name: "unpinned.bin", size: 300 << 10, kind: "cache"}
	release1Removed  = release1File{name: "removed.bin", size: 1<<20 + 9<<10}
	release1Copy     = release1File{name: "theirs/copy.bin", size: 1<<20 + 7<<10, kind: "copy"}
	release1Cached   = release1File{name: "theirs/cached.bin", size: 400 << 10, kind: "cache"}

	release1Files = []release1File{
		release1Tiny, release1Middle, release1Large, release1Album, release1Late, release1Unpinned, release1Removed, release1Copy, release1Cached,
	}
)

// create writes the file or folder, and returns its path.
func (f release1File) create(t *testing.T) string {
	if f.entries == 0 {
		return filepath.Join(testkit.Folder(t, map[string]string{"file": compressible(f.name, f.size)}), "file")
	}
	entries := map[string]string{"empty/": "", "latest": "->day0/photo0.jpg"}
	for i := range f.entries {
		name := fmt.Sprintf("day%d/photo%d.jpg", i/8, i)
		entries[name] = compressible(name, f.size)
	}
	return testkit.Folder(t, entries)
}

// compressible returns text that keeps the archives small, and in which no two blocks are alike.
func compressible(label string, size int) string {
	const runBytes = 128 << 10
	var b strings.Builder
	for b.Len() < size {
		fmt.Fprintf(&b, "%s %d\n", label, b.Len()/runBytes)
	}
	return b.String()[:size]
}

// release1Answers is what a peer says about itself. Each archive has those of release 1.
type release1Answers struct {
	ID    string
	Files []control.File
	Names []control.Entry
	// CIDs has that of each of release1Files, by name.
	CIDs map[string]string
}

const release1AnswersFile = "answers.json"

func askWhatItHolds(t *testing.T, p *cluster.Peer) (answers release1Answers, err error) {
	answers.ID = p.Status.ID
	answers.Files, err = p.Client.Files(t.Context())
	if err != nil {
		return answers, err
	}
	for i, f := range answers.Files {
		answers.Files[i].Added = f.Added.UTC()
	}
	err = p.Client.List(t.Context(), control.ListOptions{Recursive: true}, func(entries []control.Entry) error {
		answers.Names = append(answers.Names, entries...)
		return nil
	})
	return answers, err
}

func TestADataFolderOfRelease1OpensWhole(t *testing.T) {
	t.Parallel()
	var partner net.Listener
	testkit.Eventually(t, func() (err error) { // another run of this test may have the port
		partner, err = net.Listen("tcp", release1Partner)
		return err
	})
	t.Cleanup(func() { partner.Close() })
	go func() {
		for {
			conn, err := partner.Accept()
			if err != nil {
				return
			}
			conn.Close()
		}
	}()
	for _, ending := range []string{"stopped", "killed"} {
		t.Run(ending, func(t *testing.T) {
			t.Parallel()
			openRelease1Folder(t, ending)
		})
	}
}

func openRelease1Folder(t *testing.T, ending string) {
	p := newCluster(t).New()
	unpackFolder(t, release1Archive(ending), p.Data)
	var want release1Answers
	raw, err := os.ReadFile(filepath.Join(p.Data, release1AnswersFile))
	testkit.Check(t, errors.Join(err, json.Unmarshal(raw, &want)))
	key, err := os.ReadFile(filepath.Join(p.Data, "swarm.key"))
	testkit.Check(t, err)
	files := slices.Clone(release1Files)

	testkit.Check(t, p.Start(t.Context()))
	checkRelease1Folder(t, p, want, files)
	testkit.Check(t, p.Stop())
	testkit.Check(t, p.Start(t.Context()))
	checkRelease1Folder(t, p, want, files)

	// The CID of an entry leads to its folder through the hashed ring. It then stays as cache.
	const photo = "day1/photo9.jpg"
	entry := slices.IndexFunc(want.Names, func(e control.Entry) bool { return e.Name == "album/"+photo })
	get(t, p, want.Names[entry].CID, filepath.Join(release1Album.create(t), photo))
	now, err := askWhatItHolds(t, p)
	testkit.Check(t, err)
	want.Files = now.Files

	// What release 1 published can be removed, by name and by CID, and for good.
	ctl(t, p, "rm", release1Album.name).want(0)
	ctl(t, p, "rm", want.CIDs[release1Large.name]).want(0)
	ctl(t, p, "rm", release1Copy.name).want(1, "only its publisher")
	for _, gone := range []release1File{release1Album, release1Large} {
		files[slices.Index(files, gone)].kind = ""
		want.Files = slices.DeleteFunc(want.Files, func(f control.File) bool { return f.CID == want.CIDs[gone.name] })
		want.Names = slices.DeleteFunc(want.Names, func(e control.Entry) bool { return strings.HasPrefix(e.Name, gone.name) })
	}
	testkit.Eventually(t, func() error { return catalogued(t, p) })
	p.Kill()
	testkit.Check(t, p.Start(t.Context()))
	checkRelease1Folder(t, p, want, files)

	if now, err := os.ReadFile(filepath.Join(p.Data, "swarm.key")); string(now) != string(key) {
		t.Errorf("the network key has changed (%v)", err)
	}
}

func checkRelease1Folder(t *testing.T, p *cluster.Peer, want release1Answers, files []release1File) {
	t.Helper()
	var got release1Answers
	testkit.Eventually(t, func() (err error) { // until the listing passes as whole
		got, err = askWhatItHolds(t, p)
		return err
	})
	if got.ID != want.ID {
		t.Fatalf("the peer is %s, and was %s", got.ID, want.ID)
	}
	wantSameItems(t, "files", got.Files, want.Files)
	wantSameItems(t, "names", got.Names, want.Names)

	for _, f := range files {
		cid := want.CIDs[f.name]
		if held := kind(t, p, cid); held != f.kind {
			t.Fatalf("%s is held as %q, want %q", f.name, held, f.kind)
		}
		listed := slices.ContainsFunc(got.Names, func(e control.Entry) bool { return e.Name == f.name })
		switch {
		case f.kind == "":
			ctl(t, p, "where", f.name).want(3)
		case listed:
			get(t, p, f.name, f.create(t))
		default:
			get(t, p, cid, f.create(t))
		}
	}

	for word, keep := range map[string]func(control.Entry) bool{
		"survey":  func(e control.Entry) bool { return slices.Contains(e.Tags, "survey") },
		"jpg":     func(e control.Entry) bool { return strings.HasSuffix(e.Name, ".jpg") },
		"theirs":  func(e control.Entry) bool { return e.Name == release1Copy.name },
		"removed": func(control.Entry) bool { return false },
	} {
		var found control.SearchResult
		testkit.Eventually(t, func() (err error) {
			found, err = p.Client.Search(t.Context(), word, control.SearchOptions{})
			if err == nil && !found.Whole {
				err = fmt.Errorf("the search for %q is not whole", word)
			}
			return err
		})
		// A search also finds the folders inside a folder, which a recursive listing leaves out.
		inner := func(e control.Entry) bool { return e.Folder && strings.Contains(e.Name, "/") }
		matches := slices.DeleteFunc(slices.Clone(want.Names), func(e control.Entry) bool { return !keep(e) })
		wantSameItems(t, "search "+word, slices.DeleteFunc(found.Entries, inner), matches)
	}

	verified, err := p.Client.Verify(t.Context(), nil)
	if err != nil || verified.Files != len(want.Files) || verified.Damaged != 0 || len(verified.Broken) != 0 {
		t.Errorf("verify says %+v (%v), want %d sound files", verified, err, len(want.Files))
	}
}

// wantSameItems ends the test unless the lists have the same items, in any order. It shows only those that differ.
func wantSameItems[T any](t *testing.T, what string, got, want []T) {
	t.Helper()
	without := func(list, others []T) []T {
		return slices.DeleteFunc(slices.Clone(list), func(item T) bool {
			return slices.ContainsFunc(others, func(other T) bool { return reflect.DeepEqual(item, other) })
		})
	}
	missing, extra := without(want, got), without(got, want)
	if len(missing)+len(extra) > 0 || len(got) != len(want) {
		t.Fatalf("%s: %d, want %d\nmissing: %+v\nextra: %+v", what, len(got), len(want), missing, extra)
	}
}
