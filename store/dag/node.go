// Package dag turns files into blocks and back, as UnixFS under IPFS's
// unixfs-v1-2025 profile. It reads DAGs from strangers, so it trusts nothing
// in them but their hashes.
package dag

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"time"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	pb "github.com/ipfs/boxo/ipld/unixfs/pb"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"peerd/internal/fileref"
	"peerd/internal/tree"
)

var (
	// ErrMalformed marks blocks that do not form a file or a folder.
	ErrMalformed = fileref.ErrMalformed
	// ErrNoEntry means that a path leads nowhere.
	ErrNoEntry = fileref.ErrNoEntry
)

// maxSize bounds any size that a DAG declares, so that sums cannot overflow.
const maxSize = math.MaxInt64 >> 13

// Check accepts the CIDs that can name part of a file.
func Check(c cid.Cid) error { return fileref.Check(c) }

// node is a decoded block.
type node struct {
	block blocks.Block
	kind  pb.Data_DataType // a raw block counts as a file
	data  []byte           // a file's own bytes, or a symlink's target
	size  int64            // of a file's content, that of its links included
	links []*ipld.Link
	meta  tree.Meta
	// A shard puts a slot number of slotBits bits in front of each name, as
	// slotDigits hexadecimal digits.
	slotBits, slotDigits int
}

func decode(b blocks.Block) (*node, error) {
	if b.Cid().Type() == cid.Raw {
		return &node{block: b, kind: unixfs.TFile, data: b.RawData(), size: int64(len(b.RawData()))}, nil
	}
	n, err := decodeUnixFS(b)
	if err != nil {
		return nil, fmt.Errorf("%w: block %s: %w", ErrMalformed, b.Cid(), err)
	}
	for _, l := range n.links {
		if err := Check(l.Cid); err != nil {
			return nil, err
		}
	}
	return n, nil
}

func decodeUnixFS(b blocks.Block) (*node, error) {
	outer, err := merkledag.DecodeProtobuf(b.RawData())
	if err != nil {
		return nil, err
	}
	inner, err := unixfs.FromBytes(outer.Data())
	if err != nil {
		return nil, err
	}
	n := &node{block: b, kind: inner.GetType(), data: inner.GetData(), links: outer.Links(), meta: metaOf(inner)}
	switch n.kind {
	case unixfs.TRaw, unixfs.TFile:
		n.kind, n.size = unixfs.TFile, int64(min(inner.GetFilesize(), maxSize))
		if inner.Filesize == nil {
			n.size = int64(len(n.data))
		}
	case unixfs.THAMTShard:
		fanout := inner.GetFanout()
		validFanout := bits.OnesCount64(fanout) == 1 && fanout >= 8 && fanout <= 1024
		if !validFanout {
			return nil, fmt.Errorf("a sharded folder with fanout %d", fanout)
		}
		n.slotBits = bits.TrailingZeros64(fanout)
		n.slotDigits = (n.slotBits + 3) / 4
	case unixfs.TSymlink:
		if len(n.links) > 0 || len(n.data) > tree.MaxNameBytes {
			return nil, errors.New("a symlink with links or an overlong target")
		}
	case unixfs.TDirectory:
	default:
		return nil, fmt.Errorf("a node of type %s", n.kind)
	}
	return n, nil
}

func metaOf(d *pb.Data) (meta tree.Meta) {
	if d.Mode != nil {
		meta.SetUnixMode(d.GetMode())
	}
	if t := d.GetMtime(); t != nil {
		meta.Time = time.Unix(t.GetSeconds(), int64(t.GetNanos()))
	}
	return meta
}

// Info is what a root block says of the tree below it.
type Info struct {
	// DAGSize is the size of all blocks, repeats included.
	DAGSize int64
	// Size is that of the content; for a folder it is DAGSize, a little more.
	Size int64
	// Single is set if the root is the only block.
	Single bool
}

// Stat reads a root block. The sizes are the DAG's own word.
func Stat(root blocks.Block) (Info, error) {
	n, err := decode(root)
	if err != nil {
		return Info{}, err
	}
	info := Info{DAGSize: int64(len(root.RawData())), Size: n.size, Single: len(n.links) == 0}
	for _, l := range n.links {
		info.DAGSize = min(info.DAGSize+int64(min(l.Size, maxSize)), maxSize)
	}
	if n.kind != unixfs.TFile {
		info.Size = info.DAGSize
	}
	return info, nil
}
