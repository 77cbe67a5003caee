package dag

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/ipld/unixfs/hamt"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	uio "github.com/ipfs/boxo/ipld/unixfs/io"
	pb "github.com/ipfs/boxo/ipld/unixfs/pb"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"google.golang.org/protobuf/proto"

	"peerd/internal/bufpool"
	"peerd/internal/tree"
)

var profile = uio.UnixFS_v1_2025

// Importer is a [tree.Sink] that cuts a tree into blocks. Children come before
// their parents, and the root comes last.
type Importer struct {
	out     output
	chunks  chunker
	folders []openFolder
	root    *ipld.Link
}

type openFolder struct {
	name  string
	meta  tree.Meta
	links []*ipld.Link
}

// NewImporter returns an importer that passes each block to put. It is valid only during that call.
func NewImporter(put func(blocks.Block) error) *Importer { return &Importer{out: output{put: put}} }

// Totals are the sizes of a whole tree.
type Totals struct {
	// Size counts the bytes of content, DAGSize those of the blocks.
	Size, DAGSize int64
}

// Root returns the result, once the whole tree has been taken in.
func (im *Importer) Root() (cid.Cid, Totals) {
	return im.root.Cid, Totals{Size: im.chunks.total, DAGSize: int64(im.root.Size)}
}

// File implements [tree.Sink].
func (im *Importer) File(name string, meta tree.Meta, content io.Reader) error {
	before := im.chunks.total
	im.chunks.start(content)
	defer im.chunks.stop()
	params := helpers.DagBuilderParams{
		Maxlinks: profile.FileDAGWidth, RawLeaves: profile.RawLeaves, CidBuilder: profile.CidBuilder(), Dagserv: &im.out,
	}
	builder, err := params.New(&im.chunks)
	if err != nil {
		return err
	}
	top, err := balanced.Layout(builder)
	if err != nil {
		return err
	}
	if _, raw := top.(*merkledag.RawNode); raw && meta != (tree.Meta{}) {
		// A raw block has no place for a mode or a time, so it gets a parent.
		top, err = im.wrap(top, im.chunks.total-before)
		if err != nil {
			return err
		}
	}
	return im.finish(name, meta, top)
}

func (im *Importer) wrap(leaf ipld.Node, size int64) (ipld.Node, error) {
	file := unixfs.NewFSNode(unixfs.TFile)
	file.AddBlockSize(uint64(size))
	data, err := file.GetBytes()
	if err != nil {
		return nil, err
	}
	parent := merkledag.NodeWithData(data)
	return parent, errors.Join(parent.AddNodeLink("", leaf), im.out.flush())
}

// Symlink implements [tree.Sink].
func (im *Importer) Symlink(name string, meta tree.Meta, target string) error {
	data, err := unixfs.SymlinkData(target)
	if err != nil {
		return err
	}
	return im.finish(name, meta, merkledag.NodeWithData(data))
}

// Enter implements [tree.Sink].
func (im *Importer) Enter(name string, meta tree.Meta) error {
	im.folders = append(im.folders, openFolder{name: name, meta: meta})
	return nil
}

// Leave implements [tree.Sink].
func (im *Importer) Leave() error {
	f := im.folders[len(im.folders)-1]
	im.folders = slices.Delete(im.folders, len(im.folders)-1, len(im.folders))
	top, err := im.folder(f)
	if err != nil {
		return err
	}
	return im.finish(f.name, f.meta, top)
}

// folder builds one block, or shards once that block would be too large.
func (im *Importer) folder(f openFolder) (ipld.Node, error) {
	names := make(map[string]bool, len(f.links))
	for _, l := range f.links {
		if names[l.Name] {
			return nil, fmt.Errorf("%w: two entries of one folder are called %q", ErrMalformed, l.Name)
		}
		names[l.Name] = true
	}
	if leastLinkBytes := 40; len(f.links)*leastLinkBytes <= profile.HAMTShardingSize {
		flat := unixfs.EmptyDirNode()
		if err := errors.Join(flat.SetLinks(f.links), stamp(flat, f.meta)); err != nil {
			return nil, err
		}
		if len(flat.RawData()) <= profile.HAMTShardingSize {
			return flat, nil
		}
	}
	shard, err := hamt.NewShard(&im.out, profile.HAMTShardWidth)
	if err != nil {
		return nil, err
	}
	shard.SetCidBuilder(profile.CidBuilder())
	for _, l := range f.links {
		if err := shard.SetLink(context.Background(), l.Name, l); err != nil {
			return nil, err
		}
	}
	return shard.Node()
}

// finish stores an entry's top node and links it from its folder.
func (im *Importer) finish(name string, meta tree.Meta, top ipld.Node) error {
	if n, ok := top.(*merkledag.ProtoNode); ok {
		if err := stamp(n, meta); err != nil {
			return err
		}
	}
	im.out.held = top
	link, err := ipld.MakeLink(top)
	if err != nil {
		return err
	}
	link.Name = name
	if len(im.folders) == 0 {
		im.root = link
	} else {
		f := &im.folders[len(im.folders)-1]
		f.links = append(f.links, link)
	}
	return im.out.flush()
}

// stamp gives a node the profile's CID format, and meta.
func stamp(n *merkledag.ProtoNode, meta tree.Meta) error {
	if err := n.SetCidBuilder(profile.CidBuilder()); err != nil || meta == (tree.Meta{}) {
		return err
	}
	d, err := unixfs.FromBytes(n.Data())
	if err != nil {
		return err
	}
	if meta.HasMode {
		d.Mode = new(meta.UnixMode())
	}
	if !meta.Time.IsZero() {
		d.Mtime = &pb.IPFSTimestamp{Seconds: new(meta.Time.Unix())}
		if nanos := meta.Time.Nanosecond(); nanos > 0 {
			d.Mtime.Nanos = new(uint32(nanos))
		}
	}
	data, err := proto.Marshal(d)
	n.SetData(data)
	return err
}

// output takes the nodes that boxo's builders make. They only ever call Add,
// and add an entry's top node last; that one is held back to be stamped.
type output struct {
	ipld.DAGService
	put    func(blocks.Block) error
	held   ipld.Node
	blocks int
}

func (o *output) Add(_ context.Context, n ipld.Node) error {
	err := o.flush()
	o.held = n
	return err
}

func (o *output) flush() error {
	n := o.held
	o.held = nil
	if n == nil {
		return nil
	}
	o.blocks++
	if o.blocks > MaxBlocks {
		return errTooMany // no peer would fetch it
	}
	b, err := bufpool.NewBlock(n.Cid(), n.RawData())
	if err != nil {
		return err
	}
	if n.Cid().Type() == cid.Raw { // the builders are done with a leaf once they have added it
		defer bufpool.Release(b)
	}
	return o.put(b)
}
