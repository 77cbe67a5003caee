package dag

import (
	"context"
	"fmt"

	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"peerd/internal/tree"
)

// Entry is a file, a symlink or a folder somewhere inside a folder.
type Entry struct {
	// Path leads to it from the top, with slashes.
	Path string
	CID  cid.Cid // always a CIDv1
	// Size counts the bytes of content, for a folder those of all that is in it.
	Size   int64
	Folder bool
}

// Entries shows visit all that lies below root, each folder after what is in it.
// It fetches no leaf of a file, and takes their sizes on the DAG's word.
func Entries(ctx context.Context, f Fetcher, root cid.Cid, visit func(Entry) error) error {
	top, err := fetchOne(ctx, f, root)
	if err == nil && top.isFolder() {
		_, err = lister{ctx, f, visit}.folder(top, "", 0, 0)
	}
	return err
}

// IsFolder fetches a root block, and reports whether it is a folder's.
func IsFolder(ctx context.Context, f Fetcher, root cid.Cid) (bool, error) {
	if root.Type() == cid.Raw {
		return false, nil
	}
	top, err := fetchOne(ctx, f, root)
	return err == nil && top.isFolder(), err
}

func (n *node) isFolder() bool { return n.kind == unixfs.TDirectory || n.kind == unixfs.THAMTShard }

type lister struct {
	ctx     context.Context
	fetcher Fetcher
	visit   func(Entry) error
}

// folder lists a folder, or one shard of it, and returns the size of its content.
func (l lister) folder(n *node, prefix string, depth, shardDepth int) (total int64, err error) {
	if depth >= tree.MaxDepth || shardDepth > maxShardDepth {
		return 0, fmt.Errorf("%w: block %s is nested too deep", ErrMalformed, n.block.Cid())
	}
	for _, link := range n.links {
		var size int64
		if name := link.Name[min(n.slotDigits, len(link.Name)):]; name == "" && n.slotDigits > 0 {
			size, err = l.shard(link.Cid, prefix, depth, shardDepth+1)
		} else {
			err = tree.CheckName(name)
			if err == nil {
				size, err = l.entry(link, prefix+name, depth+1)
			}
		}
		if err != nil {
			return 0, err
		}
		total = min(total+size, maxSize)
	}
	return total, l.ctx.Err()
}

func (l lister) shard(c cid.Cid, prefix string, depth, shardDepth int) (int64, error) {
	n, err := fetchOne(l.ctx, l.fetcher, c)
	if err != nil {
		return 0, err
	}
	if n.kind != unixfs.THAMTShard || len(n.links) == 0 {
		return 0, fmt.Errorf("%w: block %s is not the shard that it should be", ErrMalformed, c)
	}
	return l.folder(n, prefix, depth, shardDepth)
}

func (l lister) entry(link *ipld.Link, path string, depth int) (int64, error) {
	e := Entry{Path: path, CID: cid.NewCidV1(link.Cid.Type(), link.Cid.Hash()), Size: int64(min(link.Size, maxSize))}
	if link.Cid.Type() != cid.Raw {
		n, err := fetchOne(l.ctx, l.fetcher, link.Cid)
		if err != nil {
			return 0, err
		}
		e.Size, e.Folder = n.size, n.isFolder()
		if e.Folder {
			e.Size, err = l.folder(n, path+"/", depth, 0)
			if err != nil {
				return 0, err
			}
		}
	}
	return e.Size, l.visit(e)
}
