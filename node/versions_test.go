package node_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
	"peerd/store"
)

var oneCopy = control.PutOptions{Copies: 1}

func (p *peer) readVersion(ref string, version int) (string, error) {
	var got bytes.Buffer
	_, err := p.GetTo(p.t.Context(), ref, &got, control.GetOptions{Version: version})
	return got.String(), err
}

// versionsOf gets every version of a file, and describes them as in "3*:three 1:one", where the star marks the current one.
func (p *peer) versionsOf(name string) (string, error) {
	versions, err := p.Versions(p.t.Context(), name)
	var described []string
	for _, v := range versions {
		content, err := p.readVersion(v.Name, v.Version)
		if err != nil || v.Size != int64(len(content)) {
			return "", fmt.Errorf("%+v holds %q: %w", v, content, err)
		}
		described = append(described, describeVersion(v.Version, v.Current, content))
	}
	return strings.Join(described, " "), err
}

func describeVersion(number int, current bool, content string) string {
	if current {
		return fmt.Sprintf("%d*:%s", number, content)
	}
	return fmt.Sprintf("%d:%s", number, content)
}

func (p *peer) wantVersions(name, want string) {
	p.t.Helper()
	if got, err := p.versionsOf(name); got != want || err != nil && want != "" {
		p.t.Fatalf("%q has the versions %q, %v; want %q", name, got, err, want)
	}
}

// versionModel is what a name should have.
type versionModel struct {
	numbers  []int // the newest first
	contents map[int]string
	last     int
	live     bool
}

func (m *versionModel) put(content string) (changed bool) {
	if m.live && m.contents[m.numbers[0]] == content {
		return false
	}
	if len(m.numbers) == 0 {
		m.last = 0
	}
	changed = m.live
	m.last++
	m.numbers, m.contents[m.last], m.live = slices.Insert(m.numbers, 0, m.last), content, true
	return changed
}

func (m *versionModel) dropContentOf(version int) {
	m.numbers = slices.DeleteFunc(m.numbers, func(number int) bool { return m.contents[number] == m.contents[version] })
}

func (m *versionModel) String() string {
	var described []string
	for i, number := range m.numbers {
		described = append(described, describeVersion(number, m.live && i == 0, m.contents[number]))
	}
	return strings.Join(described, " ")
}

// change gives a random command about a name to both the peer and the model.
func (m *versionModel) change(p *peer, rng *rand.Rand, name, content string) (err error) {
	ctx := p.t.Context()
	i := rng.IntN(max(len(m.numbers), 1))
	switch draw := rng.IntN(12); {
	case draw < 4 || len(m.numbers) == 0:
		p.putNamed(name, content, oneCopy)
		m.put(content)
	case draw == 4:
		p.putNamed(name, content, control.PutOptions{Copies: 1, Replace: true})
		if m.put(content) {
			m.dropContentOf(m.numbers[1])
		}
	case draw < 7:
		keep := 1 + rng.IntN(4)
		p.putNamed(name, content, control.PutOptions{Copies: 1, Keep: keep})
		m.put(content)
		m.numbers = m.numbers[:min(keep, len(m.numbers))]
	case draw == 7 && m.live:
		_, err = p.Remove(ctx, name)
		m.dropContentOf(m.numbers[0])
		m.live = false
	case draw == 8:
		_, err = p.RemoveAllVersions(ctx, name)
		m.numbers, m.live = nil, false
	case draw == 9 && (i > 0 || !m.live):
		_, err = p.RemoveVersion(ctx, name, m.numbers[i])
		m.numbers = slices.Delete(m.numbers, i, i+1)
	default:
		_, err = p.Restore(ctx, name, m.numbers[i])
		m.put(m.contents[m.numbers[i]])
	}
	return err
}

func TestExactlyTheContentOfSomeVersionIsKept(t *testing.T) {
	t.Parallel()
	p, rng := start(t), rand.New(rand.NewPCG(1, 0))
	const alsoNameless = "0"
	p.putNamed("", alsoNameless, oneCopy)
	names := []string{"a", "ab"} // the keys of one begin as the other's do
	models := []*versionModel{{contents: map[int]string{}}, {contents: map[int]string{}}}
	for step := range testkit.Size(150, 3000) {
		which := rng.IntN(len(names))
		testkit.Check(t, models[which].change(p, rng, names[which], fmt.Sprint(rng.IntN(6))))
		if step == 75 {
			p.stop()
			p.run()
		}
		claimed := map[string]bool{alsoNameless: true}
		for i, m := range models {
			p.wantVersions(names[i], m.String())
			for _, number := range m.numbers {
				claimed[m.contents[number]] = true
			}
		}
		if files, err := p.Files(t.Context()); err != nil || len(files) != len(claimed) {
			t.Fatalf("after step %d the peer holds %+v, %v; want %v", step, files, err, claimed)
		}
	}

	for _, name := range names {
		p.putNamed(name, "last", oneCopy)
		_, err := p.RemoveAllVersions(t.Context(), name)
		testkit.Check(t, err)
	}
	p.stop()
	p.editLedger(func(s *store.Store) []store.Row {
		if rows := versionKeys(t, s); len(rows) > 0 {
			t.Errorf("with no version left, the ledger has %q", rows)
		}
		return nil
	})
	p.run()
}

// versionKeys returns the keys of the ledger's rows about versions.
func versionKeys(t *testing.T, s *store.Store) (keys []string) {
	testkit.Check(t, s.Table("published").Scan([]byte("v"), func(r store.Row) bool {
		if r.Key[0] == 'v' || r.Key[0] == 'w' {
			keys = append(keys, string(r.Key))
		}
		return true
	}))
	return keys
}

func TestAVersionKeepsItsCopiesAndIsRestoredWithoutAPin(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p, other := peers[2], peers[0]
	first := p.putNamed("doc", "one", control.PutOptions{Tags: []string{"draft"}})
	p.putNamed("doc", "two", control.PutOptions{})
	p.putNamed("alias", "one", oneCopy)
	if removal := p.remove("alias"); removal.Released || removal.KeptBecause != `version 1 of "doc" needs it` {
		t.Errorf("removing another name of a version's content: %+v", removal)
	}
	for i, want := range []string{"copy", "copy", "pinned"} {
		if got := peers[i].kind(file{cid: first.CID}); got != want {
			t.Errorf("peer %d holds the older version as %q, want %q", i, got, want)
		}
	}
	_, err := p.Unpin(t.Context(), first.CID)
	testkit.Check(t, err)

	restored, err := p.Restore(t.Context(), "doc", 1)
	if err != nil || restored.Version != 3 || restored.CID != first.CID {
		t.Fatalf("restore: %+v, %v", restored, err)
	}
	if entries, err := other.list(allNames); err != nil || len(entries) != 1 || entries[0].CID != first.CID || !slices.Equal(entries[0].Tags, []string{"draft"}) {
		t.Errorf("after the restore: %+v, %v", entries, err)
	}
	p.wantVersions("doc", "3*:one 2:two 1:one")

	wantFailure[[]control.Version](t, control.Failed, p.id, "only that peer")(other.Versions(t.Context(), "doc"))
	wantFailure[control.Removal](t, control.Failed, p.id)(other.RemoveAllVersions(t.Context(), "doc"))
	wantFailure[control.Removal](t, control.Invalid, "is a CID")(p.RemoveAllVersions(t.Context(), first.CID))
	wantFailure[control.Removal](t, control.Failed, "restore another first")(p.RemoveVersion(t.Context(), "doc", 3))
	wantFailure[control.Restoration](t, control.NotFound, "no version 9")(p.Restore(t.Context(), "doc", 9))
	wantFailure[control.Restoration](t, control.Invalid, "from 1")(p.Restore(t.Context(), "doc", 0))

	if removal := p.remove(first.CID); !removal.Released || len(removal.RemovedVersions) != 1 {
		t.Errorf("removing by the CID: %+v", removal)
	}
	p.wantVersions("", "2:two")
	wantFailure[control.Removal](t, control.NotFound, "--all-versions")(p.Remove(t.Context(), "doc"))
	_, err = p.RemoveAllVersions(t.Context(), "doc")
	testkit.Check(t, err)
	awaitNothingKept(t, peers)
}

func TestAFolderHasItsVersionsAsAWhole(t *testing.T) {
	t.Parallel()
	p := start(t)
	p.putNamed("folder/a", "put by itself", oneCopy)
	p.putTree(map[string]string{"a": "a", "sub/b": "old"}, oneCopy)
	p.wantVersions("folder/a", "1:put by itself") // the folder has taken its name
	p.putTree(map[string]string{"sub/b": "new", "c": "c"}, oneCopy)
	if got, err := p.readVersion("folder/sub/b", 1); got != "old" {
		t.Errorf("a file in version 1 holds %q, %v", got, err)
	}
	wantFailure[[]control.Version](t, control.Failed, `lies inside "folder"`)(p.Versions(t.Context(), "folder/c"))

	_, err := p.Restore(t.Context(), "folder", 1)
	testkit.Check(t, err)
	p.awaitNames("folder folder/a folder/sub/b")
	p.wantContent("folder/sub/b", "old")
}

func TestKeepPrunesNothingForContentThatIsLessSafe(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := peers[2]
	p.putNamed("db", "one", control.PutOptions{})
	p.putNamed("db", "two", control.PutOptions{})
	empty := p.putNamed("db", "", control.PutOptions{Keep: 1, KeepIfEmpty: true})
	if empty.Pruned != 0 || empty.NotPrunedBecause != "the new content is empty" {
		t.Errorf("with empty content: %+v", empty)
	}
	for _, holder := range peers[:2] {
		holder.set("capacity", "1KiB")
	}
	short, err := p.PutReader(t.Context(), bytes.NewReader(testkit.Bytes(1, 64<<10)), control.PutOptions{Name: "db", Keep: 1})
	if err != nil || short.Pruned != 0 || !strings.Contains(short.NotPrunedBecause, "only 1 of its 3 copies") {
		t.Errorf("with too few copies: %+v, %v", short, err)
	}
	if versions, err := p.Versions(t.Context(), "db"); len(versions) != 4 {
		t.Errorf("got %+v, %v", versions, err)
	}
}

func TestARestoredPeerLearnsItsVersionsAgain(t *testing.T) {
	for name, entries := range map[string][]string{"from a backup": {"."}, "from its keys": {"identity.key", "swarm.key"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			peers := trio(t)
			p := peers[2]
			for _, holder := range peers[:2] {
				holder.set("repair-after", "4s") // which sets how soon they look at a publisher that has forgotten them
			}
			p.putNamed("db", "pruned", control.PutOptions{})
			p.stop()
			backup := p.copyOfData(entries...)
			p.run()
			awaitOverlay(t, peers, 2)
			p.putNamed("db", "two", control.PutOptions{})
			p.putNamed("db", "three", control.PutOptions{})
			p.putNamed("db", "four", control.PutOptions{Keep: 3})
			p.stop()
			p.cfg.Data = backup
			p.run()

			testkit.Eventually(t, func() error { // their numbers may have changed
				got, err := p.versionsOf("db")
				if !regexp.MustCompile(`^\d\*:four \d:three \d:two$`).MatchString(got) {
					return fmt.Errorf("the versions are %q: %w", got, err)
				}
				return nil
			})
			_, err := p.RemoveAllVersions(t.Context(), "db")
			testkit.Check(t, err)
			awaitNothingKept(t, peers)
		})
	}
}

func TestVersionsInPartsAreRestoredAndPrunedByAPeerThatHoldsNone(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := peers[2]
	p.set("capacity", "0")
	first := string(testkit.Bytes(1, 6<<20))
	second := first + "and some more"
	for _, content := range []string{first, second} {
		if result := p.putNamed("db", content, control.PutOptions{Copies: 2}); result.Pinned {
			t.Fatalf("got %+v", result)
		}
	}
	_, err := p.Restore(t.Context(), "db", 1)
	testkit.Check(t, err)
	if result := p.putNamed("db", first, control.PutOptions{Copies: 2, Keep: 1}); result.Pruned != 2 {
		t.Errorf("with --keep 1: %+v", result)
	}
	peers[0].wantContent("db", first)
	_, err = p.RemoveAllVersions(t.Context(), "db")
	testkit.Check(t, err)
	awaitNothingKept(t, peers)
}
