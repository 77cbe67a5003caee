package dag

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/ipfs/boxo/ipld/unixfs"
	ipld "github.com/ipfs/go-ipld-format"

	"peerd/internal/tree"
)

// tally is a sink that counts folders, and gives up at a limit.
type tally struct {
	tree.Discard
	folders int
}

func (t *tally) Enter(string, tree.Meta) error {
	t.folders++
	if t.folders > 100_000 {
		return io.ErrShortWrite
	}
	return nil
}

// repeats nests folders, each with width links to the one below.
func (m *memory) repeats(levels, width int) *ipld.Link {
	top := m.node(unixfs.FolderPBData())
	for range levels {
		var links []*ipld.Link
		for i := range width {
			links = append(links, named(fmt.Sprint(i), top))
		}
		top = m.node(unixfs.FolderPBData(), links...)
	}
	return top
}

func TestADAGPastTheLimitsIsRefusedBeforeMuchOfItUnfolds(t *testing.T) {
	for _, c := range []struct{ levels, width int }{{30, 2}, {9, 10}, {3, 1000}, {tree.MaxDepth, 1}} {
		m, sink := newMemory(), new(tally)
		if _, err := m.export(m.repeats(c.levels, c.width).Cid, sink); !errors.Is(err, ErrMalformed) || sink.folders > 5000 {
			t.Errorf("%d levels of %d: %v after %d folders", c.levels, c.width, err, sink.folders)
		}
	}
}

func TestRepeatsWithinTheLimitsUnfoldWhole(t *testing.T) {
	m, sink := newMemory(), new(tally)
	if _, err := m.export(m.repeats(4, 10).Cid, sink); err != nil || sink.folders != 11111 {
		t.Errorf("%d folders: %v", sink.folders, err)
	}
}
