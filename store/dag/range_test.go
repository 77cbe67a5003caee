package dag_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"testing"

	chunker "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/ipld/merkledag"
	mdtest "github.com/ipfs/boxo/ipld/merkledag/test"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	"github.com/ipfs/boxo/ipld/unixfs/importer/trickle"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/store/dag"
)

// leafCounter is a source that notes the leaves that were wanted or got.
type leafCounter struct {
	dag    ipld.DAGService
	leaves map[cid.Cid]bool
}

func (s leafCounter) Window() int64 { return 1000 }

func (s leafCounter) Want(c cid.Cid, _ int) { _, _ = s.Get(context.Background(), c) }

func (s leafCounter) Get(ctx context.Context, c cid.Cid) (blocks.Block, error) {
	n, err := s.dag.Get(ctx, c)
	if err == nil && len(n.Links()) == 0 {
		s.leaves[c] = true
	}
	return n, err
}

func TestARangeGetsOnlyTheLeavesThatItTouches(t *testing.T) {
	const chunk = 64
	testkit.Property(t, 100, func(rt *rapid.T) {
		data := testkit.Bytes(1, rapid.IntRange(chunk+16, 100*chunk).Draw(rt, "size"))
		source := leafCounter{mdtest.Mock(), map[cid.Cid]bool{}}
		params := helpers.DagBuilderParams{Dagserv: source.dag, Maxlinks: rapid.IntRange(2, 9).Draw(rt, "links"), RawLeaves: rapid.Bool().Draw(rt, "raw")}
		builder, err := params.New(chunker.NewSizeSplitter(bytes.NewReader(data), chunk))
		testkit.Check(t, err)
		layout := balanced.Layout
		if rapid.Bool().Draw(rt, "trickle") {
			layout = trickle.Layout
		}
		top, err := layout(builder)
		testkit.Check(t, err)
		file, err := dag.Open(top)
		testkit.Check(t, err)

		from := rapid.IntRange(0, len(data)-1).Draw(rt, "from")
		to := rapid.IntRange(from+1, len(data)+chunk).Draw(rt, "to")
		r := file.Range(t.Context(), source, int64(from), int64(to))
		first := make([]byte, 1)
		if _, err := r.Read(first); err != nil || len(source.leaves) != 1 {
			rt.Fatalf("one byte took %d leaves: %v", len(source.leaves), err)
		}
		rest, err := io.ReadAll(r)
		to = min(to, len(data))
		if err != nil || !bytes.Equal(append(first, rest...), data[from:to]) {
			rt.Fatalf("read %d bytes that are not the range: %v", 1+len(rest), err)
		}
		if want := (to-1)/chunk - from/chunk + 1; len(source.leaves) != want {
			rt.Fatalf("got %d leaves, want %d", len(source.leaves), want)
		}
	})
}

func TestARangeRefusesSizesThatLie(t *testing.T) {
	source, leaf := leafCounter{mdtest.Mock(), map[cid.Cid]bool{}}, merkledag.NewRawNode([]byte("12345"))
	testkit.Check(t, source.dag.Add(t.Context(), leaf))
	for _, sizes := range [][]uint64{{4}, {6}, {1 << 63}, {2, 3}, nil} {
		inner := unixfs.NewFSNode(unixfs.TFile)
		for _, size := range sizes {
			inner.AddBlockSize(size)
		}
		data, err := inner.GetBytes()
		testkit.Check(t, err)
		top := merkledag.NodeWithData(data)
		testkit.Check(t, top.AddNodeLink("", leaf))
		file, err := dag.Open(top)
		testkit.Check(t, err)
		if got, err := io.ReadAll(file.Range(t.Context(), source, 0, 10)); !errors.Is(err, dag.ErrMalformed) || len(got) > 0 {
			t.Errorf("sizes %v: read %q, %v", sizes, got, err)
		}
	}
}
