package dag

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/spaolacci/murmur3"
)

// Resolve returns the top block of what path names below root. It fetches only
// the blocks on the way there, and follows no symlink.
func Resolve(ctx context.Context, f Fetcher, root cid.Cid, path []string) (blocks.Block, error) {
	n, err := fetchOne(ctx, f, root)
	for i := 0; i < len(path) && err == nil; i++ {
		if n.kind != unixfs.TDirectory && n.kind != unixfs.THAMTShard {
			return nil, fmt.Errorf("%w: %s is not a folder", ErrNoEntry, strings.Join(append([]string{root.String()}, path[:i]...), "/"))
		}
		n, err = lookUp(ctx, f, n, path[i])
		if n == nil && err == nil {
			return nil, fmt.Errorf("%w: %s has no %q", ErrNoEntry, root, strings.Join(path[:i+1], "/"))
		}
	}
	if err != nil {
		return nil, err
	}
	return n.block, nil
}

// lookUp returns nil if the folder has no such entry. Each level of shards
// uses the next bits of the name's hash as its slot.
func lookUp(ctx context.Context, f Fetcher, folder *node, name string) (*node, error) {
	hash := murmur3.Sum64([]byte(name))
	for range maxShardDepth {
		slot := ""
		if folder.kind == unixfs.THAMTShard {
			slot = fmt.Sprintf("%0*X", folder.slotDigits, hash>>(64-folder.slotBits))
			hash <<= folder.slotBits
		}
		i := slices.IndexFunc(folder.links, func(l *ipld.Link) bool {
			return l.Name == slot+name || slot != "" && l.Name == slot
		})
		if i < 0 {
			return nil, nil
		}
		link := folder.links[i]
		n, err := fetchOne(ctx, f, link.Cid)
		if err != nil || link.Name != slot {
			return n, err
		}
		folder = n
		if n.kind != unixfs.THAMTShard {
			break
		}
	}
	return nil, fmt.Errorf("%w: block %s is not the shard that it should be", ErrMalformed, folder.block.Cid())
}

// fetchOne needs a fetcher with nothing else requested.
func fetchOne(ctx context.Context, f Fetcher, c cid.Cid) (*node, error) {
	if err := Check(c); err != nil {
		return nil, err
	}
	f.Request(c, minWeight)
	arrived, err := f.Receive(ctx, true)
	if err != nil {
		return nil, err
	}
	return decode(arrived[0])
}
