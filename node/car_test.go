package node_test

import (
	"bytes"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	chunker "github.com/ipfs/boxo/chunker"
	mdtest "github.com/ipfs/boxo/ipld/merkledag/test"
	"github.com/ipfs/boxo/ipld/unixfs/importer"
	"github.com/ipfs/go-cid"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
	"peerd/store/car"
)

func (p *peer) export(ref string) []byte {
	p.t.Helper()
	var out bytes.Buffer
	_, err := p.GetTo(p.t.Context(), ref, &out, control.GetOptions{CAR: true})
	testkit.Check(p.t, err)
	return out.Bytes()
}

func (p *peer) load(data []byte, copies int) control.PutResult {
	p.t.Helper()
	results, err := p.Import(p.t.Context(), bytes.NewReader(data), int64(len(data)), control.PutOptions{Copies: copies})
	if err != nil || len(results) != 1 {
		p.t.Fatalf("imported %+v, %v", results, err)
	}
	return results[0]
}

// olderCAR packs data as Kubo does by its older default: CIDv0, 256 KiB chunks, dag-pb leaves.
func olderCAR(t *testing.T, data []byte) (root string, packed []byte) {
	service := mdtest.Mock()
	top, err := importer.BuildDagFromReader(service, chunker.NewSizeSplitter(bytes.NewReader(data), 256<<10))
	testkit.Check(t, err)
	var out bytes.Buffer
	w := car.NewWriter(&out, true)
	var add func(cid.Cid)
	add = func(c cid.Cid) {
		n, err := service.Get(t.Context(), c)
		testkit.Check(t, err)
		testkit.Check(t, w.Put(t.Context(), n))
		for _, l := range n.Links() {
			add(l.Cid)
		}
	}
	add(top.Cid())
	return top.Cid().String(), out.Bytes()
}

func TestACARCarriesAFolderToAnotherNetwork(t *testing.T) {
	t.Parallel()
	peers, apart := line(t, 2), start(t)
	big := string(testkit.Bytes(1, 3<<20))
	dir := testkit.Folder(t, map[string]string{"big": big, "sub/again": big, "sub/link": "->../big", "empty/": ""})
	put, err := peers[0].Put(t.Context(), dir, control.PutOptions{Copies: 1})
	testkit.Check(t, err)
	for _, path := range []string{"/sub", ""} {
		data := peers[1].export(put.CID + path)
		if len(data) > len(big)+4096 {
			t.Errorf("%q: a CAR of %d bytes repeats blocks", path, len(data))
		}
		loaded, out := apart.load(data, 1), filepath.Join(t.TempDir(), "out")
		if (loaded.CID == put.CID) != (path == "") {
			t.Errorf("%q: imported as %s; the folder is %s", path, loaded.CID, put.CID)
		}
		_, err = apart.Get(t.Context(), loaded.CID, out, control.GetOptions{})
		testkit.Check(t, err)
		testkit.Check(t, cluster.Same(dir+path, out))
	}
}

func TestOlderIPFSContentIsSharedLikeAnyOther(t *testing.T) {
	t.Parallel()
	peers, data := line(t, 3), testkit.Bytes(2, 1<<20+1)
	root, packed := olderCAR(t, data)
	if got := peers[0].load(packed, 2); got.CID != root || !strings.HasPrefix(root, "Qm") || got.Copies != 2 || got.Size != int64(len(data)) {
		t.Fatalf("imported %s as %+v", root, got)
	}
	peers[0].stop()
	for _, p := range peers[1:] {
		if p.get(file{root, data}); !bytes.Equal(p.export(root), packed) {
			t.Error("the export differs from the CAR that was imported")
		}
	}
}

func TestAFailedImportSaysWhyAndLeavesNothing(t *testing.T) {
	t.Parallel()
	p := start(t)
	_, packed := olderCAR(t, testkit.Bytes(3, 4<<20))
	damaged := bytes.Clone(packed)
	damaged[300<<10] ^= 1
	for cause, r := range map[string]io.Reader{
		"damaged: block 3": bytes.NewReader(damaged),
		"truncated":        bytes.NewReader(packed[:3<<20]),
		"closed pipe":      io.MultiReader(bytes.NewReader(packed[:3<<20]), iotest.ErrReader(io.ErrClosedPipe)),
	} {
		if _, err := p.Import(t.Context(), r, 0, control.PutOptions{}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	testkit.Eventually(t, func() error {
		if s := p.status(); s.UsedBytes != 0 || s.Files != 0 {
			return fmt.Errorf("%d bytes in %d files remain", s.UsedBytes, s.Files)
		}
		return nil
	})
}
