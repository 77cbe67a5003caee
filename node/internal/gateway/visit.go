package gateway

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/boxo/blockstore"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"peerd/internal/fileref"
	"peerd/node/internal/content"
	"peerd/store/dag"
)

// maxRecent bounds the nodes that a visit keeps, since boxo follows a path
// from its root several times.
const maxRecent = 16

// visit is one request's access to blocks, and a [dag.Source].
type visit struct {
	*content.Blocks
	gateway *gateway
	// root is the CID in the path, and within what the network is asked for.
	root, within cid.Cid
	// label is the last element of the name that was asked for, if any.
	label string
	// whole is set if, should root be a file, all of it is wanted.
	whole bool
	// offline is set while only this peer's store may answer.
	offline atomic.Bool
	reply   http.Header
	running sync.WaitGroup

	mu     sync.Mutex
	recent []blocks.Block
}

type visitKey struct{}

func visitOf(ctx context.Context) *visit {
	v, _ := ctx.Value(visitKey{}).(*visit)
	return v
}

func v1(c cid.Cid) cid.Cid { return cid.NewCidV1(c.Type(), c.Hash()) }

func (g *gateway) newVisit(ctx context.Context, w http.ResponseWriter, r *http.Request, root cid.Cid) *visit {
	v := &visit{gateway: g, reply: w.Header()}
	if root.Defined() {
		v.root, v.within = v1(root), v1(root)
		if parent, ok := g.parents.Get(v.root); ok {
			v.within = parent
		}
	}
	v.whole = r.Method == http.MethodGet && r.Header.Get("Range") == "" && v.within == v.root && root.Defined() && dag.Check(root) == nil
	v.Blocks = g.Peer.Blocks(ctx, v.within)
	return v
}

// close needs the request's context to have ended.
func (v *visit) close() {
	v.Close()
	v.running.Wait()
}

func (v *visit) Get(ctx context.Context, c cid.Cid) (blocks.Block, error) {
	if b := v.recall(c); b != nil {
		return b, nil
	}
	if hash, err := multihash.Decode(c.Hash()); err == nil && hash.Code == multihash.IDENTITY {
		return blocks.NewBlockWithCid(hash.Digest, c) // clients probe a gateway with the empty one
	}
	if v.offline.Load() {
		data, err := v.gateway.Peer.LocalBlock(c)
		if err != nil {
			return nil, err
		}
		return blocks.NewBlockWithCid(data, c)
	}
	b, err := v.Blocks.Get(ctx, c)
	if errors.Is(err, fileref.ErrNotFound) {
		v.gateway.parents.Remove(v.root) // it may have holders of its own
	}
	if err != nil {
		return nil, withStatus(err)
	}
	v.remember(b)
	return b, nil
}

func (v *visit) recall(c cid.Cid) blocks.Block {
	v.mu.Lock()
	defer v.mu.Unlock()
	if i := slices.IndexFunc(v.recent, func(b blocks.Block) bool { return b.Cid() == c }); i >= 0 {
		return v.recent[i]
	}
	return nil
}

func (v *visit) remember(b blocks.Block) {
	links := dag.Links(b)
	if len(links) == 0 && v1(b.Cid()) != v.root {
		return
	}
	if _, held := v.gateway.Peer.File(v.within); !held {
		for _, c := range links {
			v.gateway.parents.Add(v1(c), v.within)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.recent = append(v.recent[max(len(v.recent)-maxRecent+1, 0):], b)
}

// visitStore is what boxo reads blocks from. A call's context leads to its visit.
type visitStore struct {
	blockstore.Blockstore // nil: the gateway only gets
}

func (visitStore) Get(ctx context.Context, c cid.Cid) (blocks.Block, error) {
	v := visitOf(ctx)
	if v == nil {
		return nil, errors.New("a block was asked for outside any request")
	}
	return v.Get(ctx, c)
}
