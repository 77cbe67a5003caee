package dag

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"pgregory.net/rapid"

	"peerd/internal/bufpool"
	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/internal/tree"
)

// memory is a fetcher whose every Receive is one round trip, in shuffled order.
type memory struct {
	blocks  map[cid.Cid]blocks.Block
	window  int64
	pending []cid.Cid

	requests, trips int
	ahead, peak     int64 // bytes received and not yet visited
}

func newMemory() *memory { return &memory{blocks: map[cid.Cid]blocks.Block{}, window: 8 << 20} }

func (m *memory) put(b blocks.Block) (err error) {
	m.blocks[b.Cid()], err = blocks.NewBlockWithCid(bytes.Clone(b.RawData()), b.Cid())
	return err
}

func (m *memory) Window() int64 { return m.window }

func (m *memory) Request(c cid.Cid, _ int) {
	m.pending, m.requests = append(m.pending, c), m.requests+1
}

func (m *memory) Receive(_ context.Context, wait bool) (arrived []blocks.Block, err error) {
	if !wait {
		return nil, nil
	}
	m.trips++
	for _, i := range rand.New(rand.NewPCG(1, uint64(m.trips))).Perm(len(m.pending)) {
		b := m.blocks[m.pending[i]]
		if b == nil {
			return nil, os.ErrNotExist
		}
		pooled, _ := bufpool.NewBlock(b.Cid(), append(bufpool.Get(len(b.RawData()))[:0], b.RawData()...))
		arrived = append(arrived, pooled)
		m.ahead += int64(len(b.RawData()))
	}
	m.pending, m.peak = nil, max(m.peak, m.ahead)
	if len(arrived) == 0 {
		panic("waiting with nothing requested")
	}
	return arrived, nil
}

func (m *memory) export(root cid.Cid, sink tree.Sink) (Totals, error) {
	return Export(context.Background(), m, m.blocks[root], sink, func(b blocks.Block) error {
		m.ahead -= int64(len(b.RawData()))
		return nil
	})
}

func (m *memory) importTree(t testing.TB, send func(tree.Sink) error) (cid.Cid, Totals) {
	t.Helper()
	im := NewImporter(m.put)
	testkit.Check(t, send(im))
	return im.Root()
}

// node stores a hand-made block.
func (m *memory) node(data []byte, links ...*ipld.Link) *ipld.Link {
	n := merkledag.NodeWithData(data)
	_ = n.SetLinks(links)
	_ = m.put(n)
	link, _ := ipld.MakeLink(n)
	return link
}

func named(name string, l *ipld.Link) *ipld.Link {
	return &ipld.Link{Name: name, Size: l.Size, Cid: l.Cid}
}

func file(r io.Reader) func(tree.Sink) error {
	return func(s tree.Sink) error { return s.File("", tree.Meta{}, r) }
}

func folder(n int, content func(int) string) func(tree.Sink) error {
	return func(s tree.Sink) error {
		err := s.Enter("", tree.Meta{})
		for i := 0; i < n && err == nil; i++ {
			err = s.File(fmt.Sprintf("f%05d", i), tree.Meta{}, strings.NewReader(content(i)))
		}
		return errors.Join(err, s.Leave())
	}
}

func fromDisk(path string, preserve bool) func(tree.Sink) error {
	return func(s tree.Sink) error {
		return tree.Source{Path: path, Preserve: preserve}.Read(context.Background(), s)
	}
}

// pattern has byte i equal to i mod 251.
func pattern(size int64) io.Reader {
	period := make([]byte, 251<<12)
	for i := range period {
		period[i] = byte(i % 251)
	}
	var parts []io.Reader
	for range size/int64(len(period)) + 1 {
		parts = append(parts, bytes.NewReader(period))
	}
	return io.LimitReader(io.MultiReader(parts...), size)
}

func TestCIDsEqualKubos(t *testing.T) {
	mixed := testkit.Folder(t, map[string]string{"a.txt": "hello world", ".h": "", "link": "->a.txt", "sub/": ""})
	x := func(int) string { return "x" }
	for want, send := range map[string]func(tree.Sink) error{
		"bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku": file(pattern(0)),
		"bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e": file(iotest.OneByteReader(strings.NewReader("hello world"))),
		"bafkreidddocae7lltzjlkooe5a3tmiwsgazn7logjvqk7bzttsidpzhxne": file(pattern(1 << 20)),
		"bafybeidjogjfwuhbzwopgd4bn3skcf5m6oz72xshywcndzxgqb623nfclu": file(pattern(1<<20 + 1)),
		"bafybeicvbrlogmtthu7pz4o64c7yzm4v6dtshggbqsldxcm4fi2ftbxazu": file(pattern(1<<30 + 1)),
		"bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354": folder(0, x),
		"bafybeihxpidqv46jgw72ckmfrsdqntgftowfppro57raxmuxuivy5qxewm": fromDisk(mixed, false),
		"bafybeigezxmadp7oezduew5v5tkvk65u3utt4zyrstiirafugnbzpxuq6q": folder(10000, x),
	} {
		im := NewImporter(func(blocks.Block) error { return nil })
		testkit.Check(t, send(im))
		if got, _ := im.Root(); got.String() != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestABrokenStreamIsNotAShortFile(t *testing.T) {
	broken := io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF))
	if err := file(broken)(NewImporter(newMemory().put)); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func drawTree(rt *rapid.T, s tree.Sink, name string, depth int) error {
	var meta tree.Meta
	if rapid.Bool().Draw(rt, "preserve") {
		meta.SetUnixMode(rapid.Uint32Range(0, 0o7777).Draw(rt, "mode"))
		meta.Time = time.Unix(rapid.Int64Range(-1e9, 4e9).Draw(rt, "seconds"), rapid.Int64Range(0, 1e9-1).Draw(rt, "nanos"))
	}
	switch kind := rapid.IntRange(0, 4).Draw(rt, "kind"); {
	case kind == 0:
		return s.Symlink(name, meta, rapid.StringN(1, 9, -1).Draw(rt, "target"))
	case kind <= 2 || depth == 3:
		size := rapid.SampledFrom([]int64{0, 1, 5000, 5000, 1 << 20, 1<<20 + 1}).Draw(rt, "size")
		return s.File(name, meta, testkit.Random(rapid.Uint64Range(0, 2).Draw(rt, "content"), size))
	}
	err := s.Enter(name, meta)
	for i := range rapid.IntRange(0, 5).Draw(rt, "entries") {
		err = errors.Join(err, drawTree(rt, s, fmt.Sprint(i, "\xff \n"), depth+1))
	}
	return errors.Join(err, s.Leave())
}

func TestAnyTreeComesBackTheSame(t *testing.T) {
	testkit.Property(t, 60, func(rt *rapid.T) {
		var sent, back bytes.Buffer
		encoder := tree.NewEncoder(&sent)
		if err := errors.Join(drawTree(rt, encoder, "", 0), encoder.Flush()); err != nil {
			rt.Fatal(err)
		}
		want := record(t, sent.Bytes())
		m := newMemory()
		m.window = rapid.SampledFrom([]int64{1, 10000, 8 << 20}).Draw(rt, "window")
		root, imported := m.importTree(t, tree.NewDecoder(&sent, nil).Decode)
		encoder = tree.NewEncoder(&back)
		exported, err := m.export(root, encoder)
		err = errors.Join(err, encoder.Flush())
		if err != nil || exported != imported {
			rt.Fatalf("%v; imported %+v, exported %+v", err, imported, exported)
		}
		if info, err := Stat(m.blocks[root]); err != nil || info.DAGSize != imported.DAGSize {
			rt.Fatalf("Stat: %+v, %v; want %+v", info, err, imported)
		}
		if got := record(t, back.Bytes()); got != want {
			rt.Fatalf("got\n%s\nwant\n%s", got, want)
		}
	})
}

func record(t *testing.T, stream []byte) string {
	var r testkit.Recorder
	testkit.Check(t, tree.NewDecoder(bytes.NewReader(stream), nil).Decode(&r))
	return r.String()
}

func TestAWideFolderIsFetchedInFewRoundTrips(t *testing.T) {
	m := newMemory()
	m.window = 24 << 20
	root, _ := m.importTree(t, folder(10000, func(i int) string { return fmt.Sprint(i) }))
	var r testkit.Recorder
	_, err := m.export(root, &r)
	testkit.Check(t, err)
	if files := strings.Count(r.String(), "file"); files != 10000 || m.trips > 12 {
		t.Errorf("%d files in %d round trips", files, m.trips)
	}
}

func TestFoldersBeyondTheWindowCostNoRoundTrips(t *testing.T) {
	const branches, depth = 10, 6
	m := newMemory()
	m.window = 2 << 20
	var links []*ipld.Link
	for i := range branches {
		leaves, totals := m.importTree(t, folder(2, func(j int) string { return string(testkit.Bytes(uint64(2*i+j), 1<<20)) }))
		link := &ipld.Link{Cid: leaves, Size: uint64(totals.DAGSize)}
		for range depth {
			link = m.node(unixfs.FolderPBData(), named("sub", link))
		}
		links = append(links, named(fmt.Sprint(i), link))
	}
	_, err := m.export(m.node(unixfs.FolderPBData(), links...).Cid, tree.Discard{})
	testkit.Check(t, err)
	if m.trips > depth+2*branches || m.peak > m.window+1<<20 {
		t.Errorf("%d round trips, and %d bytes held at once", m.trips, m.peak)
	}
}

func TestReadingAheadStaysWithinTheWindow(t *testing.T) {
	m := newMemory()
	root, _ := m.importTree(t, file(testkit.Random(1, 64<<20)))
	_, err := m.export(root, tree.Discard{})
	testkit.Check(t, err)
	if m.peak > m.window+1<<20 || m.trips > 64/4 {
		t.Errorf("%d bytes were held at once, over %d round trips", m.peak, m.trips)
	}
}

func TestLinksThatLieAboutSizesDoNotFillTheMemory(t *testing.T) {
	m := newMemory()
	m.window = 2 << 20
	var links []*ipld.Link
	for i := range 40 {
		leaf, _ := m.importTree(t, file(testkit.Random(uint64(i), 1<<20)))
		links = append(links, &ipld.Link{Name: fmt.Sprint(i), Cid: leaf, Size: 1})
	}
	c, err := newCursor(m, m.blocks[m.node(unixfs.FolderPBData(), links...).Cid], func(blocks.Block) error { return nil })
	testkit.Check(t, err)
	for range 41 {
		_, err := c.next(t.Context())
		testkit.Check(t, err)
		if c.held > 8<<20 {
			t.Fatalf("%d bytes are held", c.held)
		}
	}
}

func TestResolveFetchesOnlyTheWayThere(t *testing.T) {
	m := newMemory()
	wide, _ := m.importTree(t, folder(10000, func(i int) string { return fmt.Sprint(i) }))
	root := m.node(unixfs.FolderPBData(), &ipld.Link{Name: "wide", Cid: wide}).Cid
	for i := 0; i < 10000; i += 97 {
		m.requests = 0
		b, err := Resolve(t.Context(), m, root, []string{"wide", fmt.Sprintf("f%05d", i)})
		testkit.Check(t, err)
		if string(b.RawData()) != fmt.Sprint(i) || m.requests > 6 {
			t.Fatalf("file %d: got %q for %d blocks", i, b.RawData(), m.requests)
		}
	}
	for _, path := range [][]string{{"narrow"}, {"wide", "f10000"}, {"wide", "f00001", "x"}} {
		if _, err := Resolve(t.Context(), m, root, path); !errors.Is(err, ErrNoEntry) {
			t.Errorf("%q: got %v", path, err)
		}
	}
}

func TestAHostileDAGWritesNothingOutsideItsTarget(t *testing.T) {
	m, base := newMemory(), t.TempDir()
	leaf := m.node(unixfs.FilePBData([]byte("owned"), 5))
	symlink, _ := unixfs.SymlinkData(base)
	link := m.node(symlink)
	dir := func(links ...*ipld.Link) *ipld.Link { return m.node(unixfs.FolderPBData(), links...) }
	deep := leaf
	for range tree.MaxDepth {
		deep = dir(named("d", deep))
	}
	for name, root := range map[string]*ipld.Link{
		"dot dot":               dir(named("..", dir(named("evil", leaf)))),
		"dot":                   dir(named(".", dir(named("evil", leaf)))),
		"a slash":               dir(named("../evil", leaf)),
		"absolute":              dir(named(filepath.Join(base, "evil"), leaf)),
		"empty":                 dir(named("", leaf)),
		"NUL":                   dir(named("a\x00b", leaf)),
		"through a link":        dir(named("a", link), named("a/evil", leaf)),
		"a folder on a link":    dir(named("a", link), named("a", dir(named("evil", leaf)))),
		"a file on a link":      dir(named("a", link), named("a", leaf)),
		"longer than it says":   m.node(unixfs.FilePBData(nil, 5), leaf, leaf),
		"shorter than it says":  m.node(unixfs.FilePBData(nil, 11), leaf, leaf),
		"a folder in a file":    m.node(unixfs.FilePBData(nil, 5), dir(named("x", leaf))),
		"not UnixFS":            m.node([]byte{0xff}),
		"nested without an end": deep,
	} {
		target, err := tree.NewTarget(filepath.Join(base, "out"), false)
		testkit.Check(t, err)
		m.pending = nil
		if _, err := m.export(root.Cid, target); err == nil {
			t.Errorf("%s: accepted", name)
		}
		testkit.Check(t, target.Close())
		if left, _ := os.ReadDir(base); len(left) > 0 {
			t.Fatalf("%s: left %v", name, left)
		}
	}
}

func TestModesAndTimesComeBackOnDisk(t *testing.T) {
	src := testkit.Folder(t, map[string]string{"ro/run": "#!", "big": strings.Repeat("x", 1<<20+1), "empty": "", "link": "->big"})
	when := time.Unix(1234567890, 123456789)
	modes := map[string]os.FileMode{"ro/run": 0o751, "big": 0o600, "empty": 0o444, "ro": 0o555, ".": 0o750}
	for name, mode := range modes {
		testkit.Check(t, errors.Join(os.Chtimes(filepath.Join(src, name), when, when), os.Chmod(filepath.Join(src, name), mode)))
	}
	m, dst := newMemory(), filepath.Join(t.TempDir(), "out")
	t.Cleanup(func() { _ = errors.Join(os.Chmod(src+"/ro", 0o755), os.Chmod(dst+"/ro", 0o755)) })
	root, _ := m.importTree(t, fromDisk(src, true))
	target, err := tree.NewTarget(dst, false)
	testkit.Check(t, err)
	_, err = m.export(root, target)
	testkit.Check(t, errors.Join(err, target.Commit(), target.Close(), cluster.Same(src, dst)))
	modes["link"] = 0
	for name := range modes {
		want, _ := os.Lstat(filepath.Join(src, name))
		if got, _ := os.Lstat(filepath.Join(dst, name)); got.Mode() != want.Mode() || !got.ModTime().Equal(want.ModTime()) {
			t.Errorf("%s: got %v %v, want %v %v", name, got.Mode(), got.ModTime(), want.Mode(), want.ModTime())
		}
	}
}

func FuzzAnyBlockAsRoot(f *testing.F) {
	m := newMemory()
	m.importTree(f, fromDisk(testkit.Folder(f, map[string]string{"a/b": "c", "l": "->a", "e": ""}), true))
	shard, _ := unixfs.HAMTShardData([]byte{1}, 256, 0x22)
	m.node(shard, named("00", m.node(shard, named("01a", m.node(unixfs.EmptyFileNode().Data())))))
	for _, b := range m.blocks {
		f.Add(b.RawData())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, _ := profile.CidBuilder().Sum(data)
		root, _ := blocks.NewBlockWithCid(data, c)
		m.blocks[c], m.pending = root, nil
		defer delete(m.blocks, c)
		_, statErr := Stat(root)
		_, _ = Resolve(t.Context(), m, c, []string{"a"})
		m.pending = nil
		if _, err := m.export(c, tree.Discard{}); err == nil && statErr != nil {
			t.Fatalf("exported a block that Stat refuses: %v", statErr)
		}
	})
}
