package dag

import (
	"context"
	"fmt"
	"io"

	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"

	"peerd/internal/tree"
)

// maxShardDepth is the most that a 64-bit hash allows at the smallest fanout.
const maxShardDepth = 22

// Export sends the tree under root to sink, and shows visit each of its
// blocks. If it returns no error, visit has seen them all.
func Export(ctx context.Context, f Fetcher, root blocks.Block, sink tree.Sink, visit func(blocks.Block) error) (Totals, error) {
	c, err := newCursor(f, root, visit)
	if err != nil {
		return Totals{}, err
	}
	e := exporter{ctx: ctx, cursor: c, sink: sink}
	err = e.entry("", 0)
	return Totals{Size: e.size, DAGSize: c.visited}, err
}

type exporter struct {
	ctx    context.Context
	cursor *cursor
	sink   tree.Sink
	size   int64
}

func (e *exporter) entry(name string, depth int) error {
	if depth >= tree.MaxDepth {
		return fmt.Errorf("%w: it is nested more than %d folders deep", ErrMalformed, tree.MaxDepth)
	}
	n, err := e.cursor.next(e.ctx)
	if err != nil {
		return err
	}
	switch n.kind {
	case unixfs.TFile:
		e.size += n.size
		return e.file(name, n)
	case unixfs.TSymlink:
		return e.sink.Symlink(name, n.meta, string(n.data))
	}
	if err := e.sink.Enter(name, n.meta); err != nil {
		return err
	}
	if err := e.entries(n, depth, 0); err != nil {
		return err
	}
	return e.sink.Leave()
}

// entries sends what a folder, or one shard of a folder, links to.
func (e *exporter) entries(n *node, depth, shardDepth int) error {
	for _, l := range n.links {
		var err error
		switch {
		case len(l.Name) < n.slotDigits:
			err = fmt.Errorf("%w: shard %s has a link without a slot", ErrMalformed, n.block.Cid())
		case n.slotDigits > 0 && len(l.Name) == n.slotDigits:
			err = e.shard(depth, shardDepth+1)
		default:
			name := l.Name[n.slotDigits:]
			err = tree.CheckName(name)
			if err == nil {
				err = e.entry(name, depth+1)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *exporter) shard(depth, shardDepth int) error {
	n, err := e.cursor.next(e.ctx)
	if err != nil {
		return err
	}
	isShard := n.kind == unixfs.THAMTShard && len(n.links) > 0
	if !isShard || shardDepth > maxShardDepth {
		return fmt.Errorf("%w: block %s is not the shard that it should be", ErrMalformed, n.block.Cid())
	}
	return e.entries(n, depth, shardDepth)
}

func (e *exporter) file(name string, n *node) error {
	r := &fileReader{e: e, left: n.size}
	if err := r.add(n); err != nil {
		return err
	}
	if err := e.sink.File(name, n.meta, r); err != nil {
		return err
	}
	// The cursor has to pass the file, whatever the sink did.
	_, err := r.WriteTo(io.Discard)
	return err
}

// fileReader reads a file's blocks from the cursor.
type fileReader struct {
	e     *exporter
	data  []byte // what is unread of the current block
	links int    // blocks still to come
	left  int64  // bytes still to come, by the file's own word
}

func (r *fileReader) add(n *node) error {
	r.data = n.data
	r.links += len(n.links)
	r.left -= int64(len(n.data))
	sizeIsWrong := r.left < 0 || r.links == 0 && r.left > 0
	if n.kind != unixfs.TFile || sizeIsWrong {
		return fmt.Errorf("%w: block %s does not fit the file that links to it", ErrMalformed, n.block.Cid())
	}
	return nil
}

// more makes data non-empty, or reports that the file has ended.
func (r *fileReader) more() (bool, error) {
	for len(r.data) == 0 && r.links > 0 {
		n, err := r.e.cursor.next(r.e.ctx)
		if err != nil {
			return false, err
		}
		r.links--
		if err := r.add(n); err != nil {
			return false, err
		}
	}
	return len(r.data) > 0, nil
}

func (r *fileReader) Read(p []byte) (int, error) {
	if more, err := r.more(); err != nil {
		return 0, err
	} else if !more {
		return 0, io.EOF
	}
	n := copy(p, r.data)
	r.data = r.data[n:]
	return n, nil
}

func (r *fileReader) WriteTo(w io.Writer) (total int64, err error) {
	for {
		if more, err := r.more(); !more {
			return total, err
		}
		n, err := w.Write(r.data)
		r.data = r.data[n:]
		total += int64(n)
		if err != nil {
			return total, err
		}
	}
}
