package dag

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

// maxAhead bounds the blocks that a range has asked for and not yet read.
const maxAhead = 256

// Source supplies blocks one at a time.
type Source interface {
	// Get returns a verified block.
	Get(ctx context.Context, c cid.Cid) (blocks.Block, error)
	// Want says that a Get of a block of about size bytes will follow.
	Want(c cid.Cid, size int)
	// Window is how many bytes may be wanted ahead of the reader just now.
	Window() int64
}

// File is a plain file, to be read in parts.
type File struct {
	top *node
}

// Open returns nil for the top block of a folder or a symlink.
func Open(top blocks.Block) (*File, error) {
	n, err := decode(top)
	if err != nil || n.kind != unixfs.TFile {
		return nil, err
	}
	return &File{top: n}, nil
}

// Size is the file's own word.
func (f *File) Size() int64 { return f.top.size }

// Time is the modification time, or zero.
func (f *File) Time() time.Time { return f.top.meta.Time }

// Range reads the bytes from offset from up to offset to, and gets no block
// outside them. It reads ahead by no more than it has delivered, so a reader
// that soon leaves has moved little.
func (f *File) Range(ctx context.Context, source Source, from, to int64) *RangeReader {
	r := &RangeReader{ctx: ctx, source: source, from: from, at: from, to: min(to, f.Size())}
	r.err = r.enter(f.top, part{size: f.Size()})
	return r
}

// RangeReader reads a part of a [File].
type RangeReader struct {
	ctx          context.Context
	source       Source
	from, at, to int64
	data         []byte // what is unread of the current block
	parts        []part // the next one last
	err          error
}

// part is a subtree, and the bytes of the file that it holds.
type part struct {
	cid          cid.Cid
	offset, size int64
	wanted       bool
}

func (r *RangeReader) Read(p []byte) (int, error) {
	for len(r.data) == 0 && r.err == nil {
		r.err = r.advance()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(p, r.data)
	r.data, r.at = r.data[n:], r.at+int64(n)
	return n, nil
}

// EndAt shortens the range.
func (r *RangeReader) EndAt(to int64) {
	r.to = min(r.to, to)
	r.data = r.data[:min(int64(len(r.data)), max(r.to-r.at, 0))]
	r.parts = slices.DeleteFunc(r.parts, func(p part) bool { return p.offset >= r.to })
}

func (r *RangeReader) advance() error {
	if len(r.parts) == 0 {
		return io.EOF
	}
	horizon := r.at + min(r.at-r.from, r.source.Window())
	for i := len(r.parts) - 1; i >= max(len(r.parts)-maxAhead, 0) && r.parts[i].offset <= horizon; i-- {
		if p := &r.parts[i]; !p.wanted {
			p.wanted = true
			r.source.Want(p.cid, int(min(p.size, maxWeight)))
		}
	}
	next := r.parts[len(r.parts)-1]
	r.parts = r.parts[:len(r.parts)-1]
	b, err := r.source.Get(r.ctx, next.cid)
	if err != nil {
		return err
	}
	n, err := decode(b)
	if err != nil {
		return err
	}
	return r.enter(n, next)
}

// enter takes a node's own bytes, and queues those of its links that reach into the range.
func (r *RangeReader) enter(n *node, p part) error {
	sizes := linkSizes(n)
	end, first := p.offset+int64(len(n.data)), len(r.parts)
	if from, to := max(r.at, p.offset), min(r.to, end); from < to {
		r.data = n.data[from-p.offset : to-p.offset]
	}
	for i, size := range sizes[:min(len(sizes), len(n.links))] {
		child := part{cid: n.links[i].Cid, offset: end, size: int64(min(size, maxSize))}
		end = min(end+child.size, 2*maxSize)
		if max(r.at, child.offset) < min(r.to, end) {
			r.parts = append(r.parts, child)
		}
	}
	slices.Reverse(r.parts[first:])
	fitsParent := n.kind == unixfs.TFile && len(sizes) == len(n.links) && end == p.offset+p.size
	if !fitsParent || len(r.parts) > maxPending {
		return fmt.Errorf("%w: block %s does not fit the file that links to it", ErrMalformed, n.block.Cid())
	}
	return nil
}

// linkSizes returns the bytes of content below each link, if the node says.
func linkSizes(n *node) []uint64 {
	if len(n.links) == 0 {
		return nil
	}
	outer, err := merkledag.DecodeProtobuf(n.block.RawData())
	if err != nil {
		return nil
	}
	inner, _ := unixfs.FromBytes(outer.Data()) // decode has accepted it
	return inner.GetBlocksizes()
}

// Links returns what a block links to, or nothing if it is malformed.
func Links(b blocks.Block) (links []cid.Cid) {
	if n, err := decode(b); err == nil {
		for _, l := range n.links {
			links = append(links, l.Cid)
		}
	}
	return links
}
