package car_test

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	gocar "github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
	"pgregory.net/rapid"

	"peerd/internal/bufpool"
	"peerd/internal/lab/testkit"
	"peerd/internal/tree"
	"peerd/store"
	"peerd/store/car"
	"peerd/store/dag"
)

const maxBlock = 2 << 20

func open(t testing.TB, capacity int64) *store.Store {
	s, err := store.Open(t.TempDir(), store.Options{Capacity: capacity})
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, s.Close()) })
	return s
}

// folder returns the blocks of a folder with files of these sizes, the root first.
func folder(t testing.TB, seed uint64, sizes ...int64) (list []blocks.Block) {
	im := dag.NewImporter(func(b blocks.Block) error {
		bufpool.Retain(b)
		list = append(list, b)
		return nil
	})
	testkit.Check(t, im.Enter("", tree.Meta{}))
	for i, size := range sizes {
		testkit.Check(t, im.File(string(rune('a'+i)), tree.Meta{}, testkit.Random(seed+uint64(i), size)))
	}
	testkit.Check(t, im.Leave())
	slices.Reverse(list)
	return list
}

func pack(t testing.TB, list []blocks.Block, roots ...cid.Cid) []byte {
	var buf bytes.Buffer
	w, err := storage.NewWritable(&buf, roots, gocar.WriteAsCarV1(true), gocar.AllowDuplicatePuts(true))
	testkit.Check(t, err)
	for _, b := range list {
		testkit.Check(t, w.Put(t.Context(), b.Cid().KeyString(), b.RawData()))
	}
	return buf.Bytes()
}

func load(t testing.TB, s *store.Store, data []byte) ([]car.Root, error) {
	return car.Import(t.Context(), s, bytes.NewReader(data), car.Options{MaxBlockBytes: maxBlock})
}

func block(t testing.TB, codec uint64, data []byte) blocks.Block {
	c, err := cid.Prefix{Version: 1, Codec: codec, MhType: 0x12, MhLength: 32}.Sum(data)
	testkit.Check(t, err)
	b, err := blocks.NewBlockWithCid(data, c)
	testkit.Check(t, err)
	return b
}

func wantEmpty(t testing.TB, s *store.Store) {
	t.Helper()
	if used := s.Usage().Used; used != 0 || len(s.Files()) != 0 {
		t.Fatalf("%d bytes and %d files were left behind", used, len(s.Files()))
	}
}

func drop(t testing.TB, s *store.Store, root cid.Cid) {
	testkit.Check(t, errors.Join(s.Release(root, store.Pinned), s.Evict(root)))
}

func TestBlocksMayComeInAnyOrderWithRepeatsAndStrays(t *testing.T) {
	s, own := open(t, 1<<30), folder(t, 1, 0, 10, 5000, 10)
	strays := append(folder(t, 50, 100), block(t, cid.DagCBOR, []byte{0xa0}))
	testkit.Property(t, 15, func(rt *rapid.T) {
		extra := rapid.SliceOfN(rapid.SampledFrom(slices.Concat(own, strays)), 0, 4).Draw(rt, "extra")
		data := pack(t, rapid.Permutation(slices.Concat(own, extra)).Draw(rt, "order"), own[0].Cid())
		if rapid.Bool().Draw(rt, "v2") {
			var wrapped bytes.Buffer
			testkit.Check(t, gocar.WrapV1(bytes.NewReader(data), &wrapped))
			data = wrapped.Bytes()
		}
		if _, err := load(t, s, data); err != nil {
			rt.Fatal(err)
		}
		if file, _ := s.File(own[0].Cid()); file.Kind != store.Pinned || file.Size != 5020 {
			rt.Fatalf("stored as %+v", file)
		}
		for i, b := range slices.Concat(own, strays) {
			if _, err := s.Block(b.Cid(), nil); (err == nil) != (i < len(own)) {
				rt.Fatalf("block %d of which %d belong: %v", i, len(own), err)
			}
		}
		drop(t, s, own[0].Cid())
	})
	wantEmpty(t, s)
}

func TestEachRootBecomesAFileOfItsOwn(t *testing.T) {
	s, a, b := open(t, 1<<30), folder(t, 1, 100, 200), folder(t, 1, 100, 300)
	data := pack(t, slices.Concat(a, b), a[0].Cid(), b[0].Cid(), a[0].Cid())
	if _, err := car.Import(t.Context(), s, bytes.NewReader(data), car.Options{Name: "x"}); !errors.Is(err, car.ErrOneName) {
		t.Fatalf("with a name: %v", err)
	}
	if roots, err := load(t, s, data); err != nil || len(roots) != 2 || roots[0].Size != 300 || roots[1].Size != 400 {
		t.Fatalf("got %+v, %v", roots, err)
	}
	drop(t, s, a[0].Cid())
	for _, kept := range b {
		_, err := s.Block(kept.Cid(), nil)
		testkit.Check(t, err)
	}
	drop(t, s, b[0].Cid())
	wantEmpty(t, s)
}

func TestABadCARIsRefusedWithItsCauseAndLeavesNothing(t *testing.T) {
	s, list, other := open(t, 8<<20), folder(t, 1, 3<<20, 100), folder(t, 9, 10)
	root := list[0].Cid()
	good, cbor, huge := pack(t, list, root), block(t, cid.DagCBOR, []byte{0xa0}), block(t, cid.Raw, make([]byte, maxBlock+1))
	flipped, junk, large := bytes.Clone(good), block(t, cid.DagProtobuf, []byte("junk")), folder(t, 20, 9<<20)
	flipped[len(flipped)-1] ^= 1
	for _, c := range []struct {
		cause string
		data  []byte
	}{
		{"it is empty", nil},
		{"not a CAR file", []byte("hello, world\n")},
		{"gzip", []byte("\x1f\x8b\x08\x00\x00\x00\x00\x00\x00")},
		{"truncated within its header", good[:20]},
		{"truncated: it ends after", good[:len(good)-1]},
		{"lacks block " + list[len(list)-1].Cid().String(), pack(t, list[:len(list)-1], root)},
		{"lacks block " + root.String(), pack(t, list[1:], root)},
		{"lacks block " + other[1].Cid().String(), pack(t, slices.Concat(list, other[:1]), root, other[0].Cid())},
		{"does not match its CID " + list[len(list)-1].Cid().String(), flipped},
		{"has no valid CID", slices.Concat(good, []byte{2, 9, 9})},
		{"names no root", pack(t, list)},
		{"codec 0x71", pack(t, []blocks.Block{cbor}, cbor.Cid())},
		{"not a valid file or folder", pack(t, []blocks.Block{junk}, junk.Cid())},
		{"larger than the 2.0 MiB", pack(t, []blocks.Block{huge}, huge.Cid())},
		{"no space", pack(t, large, large[0].Cid())},
	} {
		if _, err := load(t, s, c.data); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("got %v, want %q", err, c.cause)
		}
		wantEmpty(t, s)
	}
	broken := io.MultiReader(bytes.NewReader(good[:2<<20]), iotest.ErrReader(io.ErrClosedPipe))
	if _, err := car.Import(t.Context(), s, broken, car.Options{MaxBlockBytes: maxBlock}); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a broken stream: %v", err)
	}
	wantEmpty(t, s)
}

func TestEveryTruncationIsRefusedEvenIfTheStoreHasTheRest(t *testing.T) {
	s, list := open(t, 1<<30), folder(t, 1, 10, 20)
	data := pack(t, list, list[0].Cid())
	_, err := load(t, s, data)
	testkit.Check(t, err)
	for n := 1; n < len(data); n++ {
		if _, err := load(t, s, data[:n]); err == nil || !strings.Contains(err.Error(), "truncated") {
			t.Fatalf("%d of %d bytes: %v", n, len(data), err)
		}
	}
}

func TestTheWriterSkipsRepeatsAndRefusesABadBlock(t *testing.T) {
	list := folder(t, 1, 10, 20)
	var buf bytes.Buffer
	w := car.NewWriter(&buf, false)
	for _, b := range slices.Concat(list, list) {
		testkit.Check(t, w.Put(t.Context(), b))
	}
	forged, err := blocks.NewBlockWithCid([]byte("other bytes"), block(t, cid.Raw, []byte("x")).Cid())
	testkit.Check(t, err)
	if w.Put(t.Context(), forged) == nil || !bytes.Equal(buf.Bytes(), pack(t, list, list[0].Cid())) {
		t.Fatal("the CAR is not just the blocks, once each")
	}
}

func FuzzImport(f *testing.F) {
	s, list := open(f, 1<<30), folder(f, 1, 10, 20)
	good := pack(f, list, list[0].Cid())
	var wrapped bytes.Buffer
	testkit.Check(f, gocar.WrapV1(bytes.NewReader(good), &wrapped))
	f.Add(good)
	f.Add(wrapped.Bytes())
	f.Add(good[:100])
	f.Fuzz(func(t *testing.T, data []byte) {
		roots, err := load(t, s, data)
		if err == nil {
			for _, root := range roots {
				drop(t, s, root.Root)
			}
		}
		wantEmpty(t, s)
	})
}
