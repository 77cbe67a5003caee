package node_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

func (p *peer) putNamed(name, content string, opts control.PutOptions) control.PutResult {
	p.t.Helper()
	opts.Name = name
	result, err := p.PutReader(p.t.Context(), strings.NewReader(content), opts)
	if testkit.Check(p.t, err); result.Unlisted != "" {
		p.t.Fatal(result.Unlisted)
	}
	return result
}

// putTree returns once the folder is catalogued.
func (p *peer) putTree(entries map[string]string, opts control.PutOptions) control.PutResult {
	p.t.Helper()
	result, err := p.Put(p.t.Context(), testkit.Folder(p.t, entries), opts)
	testkit.Check(p.t, err)
	p.awaitListed()
	return result
}

func (p *peer) awaitListed() {
	p.t.Helper()
	testkit.Eventually(p.t, func() error {
		if ring := p.status().Ring; ring.Cataloguing+ring.Unlisted > 0 {
			return fmt.Errorf("not listed yet: %+v", ring)
		}
		return nil
	})
}

func (p *peer) list(opts control.ListOptions) (all []control.Entry, err error) {
	return all, p.List(p.t.Context(), opts, func(entries []control.Entry) error {
		all = append(all, entries...)
		return nil
	})
}

func (p *peer) listed(opts control.ListOptions) (names []string, err error) {
	entries, err := p.list(opts)
	for _, e := range entries {
		names = append(names, e.Name)
	}
	return names, err
}

// wantListed takes the names with spaces between them.
func (p *peer) wantListed(opts control.ListOptions, want string) {
	p.t.Helper()
	if got, err := p.listed(opts); err != nil || strings.Join(got, " ") != want {
		p.t.Fatalf("%+v lists %q, %v; want %q", opts, got, err, want)
	}
}

func (p *peer) read(ref string) (string, error) {
	var got bytes.Buffer
	_, err := p.GetTo(p.t.Context(), ref, &got, control.GetOptions{})
	return got.String(), err
}

func (p *peer) wantContent(ref, want string) {
	p.t.Helper()
	if got, err := p.read(ref); err != nil || got != want {
		p.t.Fatalf("%q holds %.40q, %v; want %.40q", ref, got, err, want)
	}
}

func (p *peer) remove(ref string) control.Removal {
	p.t.Helper()
	removal, err := p.Remove(p.t.Context(), ref)
	testkit.Check(p.t, err)
	return removal
}

func wantFailure[T any](t *testing.T, code control.Code, phrases ...string) func(T, error) {
	return func(_ T, err error) {
		t.Helper()
		failure, ok := errors.AsType[*control.Error](err)
		if !ok || failure.Code != code || slices.ContainsFunc(phrases, func(s string) bool { return !strings.Contains(failure.Message, s) }) {
			t.Errorf("got %v; want %s and %q", err, code, phrases)
		}
	}
}

var allNames = control.ListOptions{Recursive: true}

func TestANameWorksOnEveryPeerOncePutReturns(t *testing.T) {
	peers := network(t, 4)
	a, b := peers[3], peers[1]
	first := a.putNamed("/data//cafe\u0301.csv", "one", control.PutOptions{Tags: []string{" x ", "x"}})
	for _, p := range peers {
		p.wantContent("data/caf\u00e9.csv", "one")
	}
	b.wantContent("data/cafe\u0301.csv\r\n", "one")
	entries, err := b.list(allNames)
	if testkit.Check(t, err); len(entries) != 1 || entries[0].CID != first.CID || entries[0].Size != 3 || entries[0].Publisher != a.id || !slices.Equal(entries[0].Tags, []string{"x"}) {
		t.Errorf("got %+v", entries)
	}
	if pinned, err := b.Pin(t.Context(), first.Name, control.GetOptions{}); err != nil || pinned.Kind != "pinned" {
		t.Errorf("pin: %+v, %v", pinned, err)
	}
	if holders, err := peers[0].Where(t.Context(), first.Name); err != nil || len(holders) < 3 {
		t.Errorf("where: %+v, %v", holders, err)
	}
	testkit.Eventually(t, func() error {
		owned, kept := 0.0, 0
		for _, p := range peers {
			owned, kept = owned+p.metric("peerd_name_records"), kept+p.status().Ring.Kept
		}
		if owned != 1 || kept != 3 {
			return fmt.Errorf("%v peers own the record, and %d keep it", owned, kept)
		}
		return nil
	})

	wantFailure[string](t, control.NotFound, `did you mean "data/café.csv"`)(b.read("date/cafe.csv"))
	wantFailure[string](t, control.NotFound, "peerctl ls data/")(b.read("data"))
	wantFailure[string](t, control.Invalid, `".."`)(b.read("data/../x"))
	for name, why := range map[string]string{"a/../b": `".."`, "/": "empty", strings.Repeat("x", 1025): "too long"} {
		wantFailure[control.PutResult](t, control.Invalid, why)(a.PutReader(t.Context(), strings.NewReader("bad"), control.PutOptions{Name: name}))
	}
	a.putNamed(first.CID, "a name that reads as a CID", control.PutOptions{})
	b.wantContent(first.CID, "one")
	b.wantContent("./"+first.CID, "a name that reads as a CID")
}

func TestOnlyThePublisherChangesANameAndOldContentStaysUnlessReplaced(t *testing.T) {
	peers := network(t, 3)
	a, b, c := peers[0], peers[1], peers[2]
	one := a.putNamed("n", "one", control.PutOptions{})
	two := a.putNamed("n", "two", control.PutOptions{})
	if b.wantContent("n", "two"); two.Previous != one.CID || two.Released || a.kind(file{cid: one.CID}) != "pinned" {
		t.Errorf("putting again: %+v", two)
	}
	a.putNamed("twin", "two", control.PutOptions{})
	three := a.putNamed("n", "three", control.PutOptions{Replace: true})
	if c.wantContent("twin", "two"); three.Released || three.NeededBy != "twin" {
		t.Errorf("replacing what another name needs: %+v", three)
	}
	four := a.putNamed("n", "four", control.PutOptions{Replace: true})
	if !four.Released || holders(t, peers, file{cid: three.CID}) != nil {
		t.Errorf("replacing: %+v", four)
	}

	wantFailure[control.Removal](t, control.Failed, "only its publisher", a.id)(b.Remove(t.Context(), "n"))
	b.putNamed("n", "four", control.PutOptions{})
	c.wantListed(allNames, "n twin")
	other := b.putNamed("n", "other", control.PutOptions{})
	c.wantListed(allNames, "n n twin")
	wantFailure[string](t, control.Failed, four.CID, other.CID, a.id, b.id)(c.read("n"))
	a.remove("n")
	c.wantContent("n", "other")

	a.putNamed("triplet", "two", control.PutOptions{})
	a.putNamed("quadruplet", "two", control.PutOptions{})
	if removal := a.remove("twin"); removal.Released || a.kind(file{cid: two.CID}) != "pinned" {
		t.Errorf("removing one of three names: %+v", removal)
	}
	if removal := a.remove(two.CID); len(removal.Names) != 2 || a.kind(file{cid: two.CID}) != "" {
		t.Errorf("removing by CID: %+v", removal)
	}
	c.wantListed(allNames, "n")
}

func TestTheEntriesOfAFolderHaveNamesThatFollowIt(t *testing.T) {
	peers := network(t, 3, "policy", "owner")
	a, b := peers[0], peers[1]
	big := string(testkit.Bytes(1, 3<<20))
	entries := map[string]string{"a.txt": "a", "a/b": "b", "a/c/d": "d", "big": big, "e\u0301": "e", "empty/": "", "\xff": "odd"}
	a.putTree(entries, control.PutOptions{Name: "top/f", Copies: 1})
	b.wantListed(control.ListOptions{}, "top/")
	b.wantListed(control.ListOptions{Prefix: "top/"}, "top/f")
	b.wantListed(control.ListOptions{Prefix: "top/f/"}, "top/f/a top/f/a.txt top/f/big top/f/empty top/f/é top/f/\uFFFD")
	b.wantListed(control.ListOptions{Prefix: "top/f/a"}, "top/f/a top/f/a.txt top/f/a/b top/f/a/c")
	b.wantListed(control.ListOptions{From: "top/f/a/c", To: "top/f/empty"}, "top/f/a/c top/f/big")
	b.wantListed(control.ListOptions{Recursive: true, From: "top/f/a/b", Limit: 3}, "top/f/a/b top/f/a/c/d top/f/big")
	b.wantContent("top/f/\u00e9", "e")
	b.wantContent("top/f/\uFFFD", "odd")

	listed, err := b.list(control.ListOptions{Prefix: "top/f/"})
	testkit.Check(t, err)
	for _, e := range listed {
		if got, err := peers[2].Get(t.Context(), e.CID, t.TempDir()+"/out", control.GetOptions{}); err != nil || got.Size != e.Size {
			t.Errorf("%+v by its CID: %+v, %v", e, got, err)
		}
	}
	wantFailure[control.Removal](t, control.Invalid, "as a whole")(a.Remove(t.Context(), "top/f/big"))

	// The latest put has a name, and only a folder's own entries go with it.
	a.putNamed("top/f/a.txt", "by itself", control.PutOptions{})
	a.putNamed("top/f/extra", "extra", control.PutOptions{})
	b.wantContent("top/f/a.txt", "by itself")
	_, err = a.Put(t.Context(), testkit.Folder(t, map[string]string{"a.txt": "new", "a/b": "newer"}), control.PutOptions{Name: "top/f", Replace: true})
	testkit.Check(t, err)
	b.wantContent("top/f/a/b", "newer")
	a.awaitListed()
	b.wantListed(allNames, "top/f top/f/a.txt top/f/a/b top/f/extra")
	b.wantContent("top/f/a.txt", "new")
	a.putTree(entries, control.PutOptions{Name: "top/f", NoIndex: true})
	b.wantListed(allNames, "top/f top/f/extra")
	b.wantContent("top/f/\u00e9", "e")
	a.putTree(entries, control.PutOptions{Name: "top/f"})
	a.remove("top/f")
	b.wantListed(allNames, "top/f/extra")
}

func TestALonePeerKeepsItsNamesAndFinishesCataloguingAfterARestart(t *testing.T) {
	p, entries := start(t), map[string]string{}
	for i := range 1100 {
		entries[fmt.Sprintf("%0230d", i)] = "x" // long enough for a sharded folder
	}
	_, err := p.Put(t.Context(), testkit.Folder(t, entries), control.PutOptions{})
	testkit.Check(t, err)
	p.stop()
	p.run()
	p.awaitListed()
	if names, err := p.listed(control.ListOptions{Prefix: "folder/"}); err != nil || len(names) != len(entries) || !slices.IsSorted(names) {
		t.Errorf("listed %d names: %v", len(names), err)
	}
}

func TestANameThatWasPutAloneIsListedOnceThePeerHasJoined(t *testing.T) {
	a := start(t, "listen", testkit.ReservedAddr(t))
	word := a.invite()
	a.stop()
	b := start(t, "join", word)
	result, err := b.PutReader(t.Context(), strings.NewReader("x"), control.PutOptions{Name: "early"})
	if testkit.Check(t, err); !result.Alone {
		t.Errorf("got %+v", result)
	}
	b.wantContent("early", "x")
	a.run()
	b.awaitListed()
	a.wantListed(allNames, "early")
}

func TestARecordForgedInAnothersNameIsDropped(t *testing.T) {
	p := start(t)
	genuine := p.putNamed("n", "genuine", control.PutOptions{})
	s := p.stranger()
	forgery := &wire.Record{Name: "n", Sequence: math.MaxInt64, Removed: true, Cid: cid.MustParse(genuine.CID).Bytes()}
	testkit.Check(t, catalog.Sign(forgery, s.Peerstore().PrivKey(s.ID())))
	forgery.Publisher = []byte(s.to.ID)
	for _, copied := range []bool{false, true} {
		put := &wire.Catalog_Put{Put: &wire.Put{Entries: []*wire.Entry{{Record: forgery}}, Copy: copied}}
		s.send(wire.RingProtocol, frames(&wire.RingOpen{}, &wire.Envelope{Body: &wire.Envelope_Catalog{Catalog: &wire.Catalog{Call: 1, Body: put}}}))
	}
	if p.wantListed(allNames, "n"); p.metric("peerd_name_records_refused_total") != 2 {
		t.Errorf("refused %v records", p.metric("peerd_name_records_refused_total"))
	}
}

func TestUnpinningAnEntrySaysThatItsFolderIsPinnedAsAWhole(t *testing.T) {
	t.Parallel()
	p := start(t)
	p.putTree(map[string]string{"a": "one", "b": "two"}, control.PutOptions{Name: "album"})
	_, err := p.Unpin(t.Context(), "album/a")
	if err == nil || !strings.Contains(err.Error(), `inside "album", which is pinned and unpinned as a whole`) {
		t.Errorf("unpin says %v", err)
	}
}
