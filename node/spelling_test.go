package node_test

import (
	"cmp"
	"maps"
	"slices"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// twins has entries whose names are easily confused. Each holds its own path.
func twins() map[string]string {
	entries := map[string]string{}
	for _, path := range []string{
		"\u00e9", "e\u0301", `e\u0301`, "caf\xe9", "caf\xe8", "\u00f6/x", "o\u0308/x", "o\u0308/u\u0308", "\xff",
		"line", "line\n", "line\r\n", `line\n`, "blank ", "blank", "esc\x1b\\",
	} {
		entries[path] = path
	}
	return entries
}

func TestEveryListedNameAndEveryExactPathGetsItsOwnEntry(t *testing.T) {
	t.Parallel()
	p, entries := start(t), twins()
	p.putTree(entries, control.PutOptions{Name: "f"})
	listed, err := p.list(control.ListOptions{Prefix: "f/", Recursive: true})
	testkit.Check(t, err)
	var got []string
	for _, e := range listed {
		content, err := p.read(e.CID)
		testkit.Check(t, err)
		p.wantContent(e.Name, content)
		got = append(got, content)
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(maps.Keys(entries))) {
		t.Errorf("listed %q", got)
	}
	p.putTree(entries, control.PutOptions{Name: "bare", NoIndex: true})
	for path := range entries {
		p.wantContent("bare/"+path, path)
		p.wantContent("f/"+path, path)
	}
	p.wantContent(`bare/caf\xe8`, "caf\xe8")
}

func TestANameThatReadsAsACIDOrEndsInANewlineIsListedGotAndRemoved(t *testing.T) {
	t.Parallel()
	p := start(t)
	other := p.putNamed("n", "n", control.PutOptions{})
	for _, name := range []string{other.CID, other.CID + "/x", "n\n"} {
		p.putNamed(name, name, control.PutOptions{})
	}
	listed, err := p.list(allNames)
	testkit.Check(t, err)
	for _, e := range slices.Backward(listed) {
		p.wantContent(cmp.Or(e.Ref, e.Name), e.Name)
		if removal := p.remove(cmp.Or(e.Ref, e.Name)); removal.CID != e.CID {
			t.Errorf("removing %q: %+v", e.Name, removal)
		}
	}
	p.wantListed(allNames, "")
}
