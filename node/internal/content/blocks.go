package content

import (
	"cmp"
	"context"
	"sync"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/protocol/gossip"
	"peerd/store/dag"
)

// blocksWindow is the most that a reader of [Blocks] should want ahead.
const blocksWindow = 12 << 20

// Blocks is a [dag.Source] for the parts of one file or folder. It reads the
// store first and the network second, stores nothing, and makes no replica. It
// is safe for concurrent use, and must be closed.
type Blocks struct {
	service *Service
	root    cid.Cid
	ctx     context.Context
	cancel  context.CancelFunc

	mu      sync.Mutex
	fetcher *fetcher                 // nil until a block is wanted or missed
	wanted  map[cid.Cid]blocks.Block // nil for those still on their way
	err     error                    // the first failure, so that nobody waits for it twice
}

// Blocks begins to read from the holders of root.
func (s *Service) Blocks(ctx context.Context, root cid.Cid) *Blocks {
	b := &Blocks{service: s, root: fileref.Canonical(root), wanted: map[cid.Cid]blocks.Block{}}
	b.ctx, b.cancel = context.WithCancel(ctx)
	return b
}

// Close fails the reads under way and those to come.
func (b *Blocks) Close() {
	b.cancel()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.err = context.Canceled
	if b.fetcher != nil {
		b.fetcher.close()
	}
	if _, held := b.service.cfg.Store.File(b.root); held {
		b.service.cfg.Store.Touch(b.root)
		b.service.cfg.Overlay.Tell((*gossip.Gossip).Accessed)
	}
}

// Window implements [dag.Source].
func (b *Blocks) Window() int64 {
	return min(max(readAhead/max(b.service.awaited.Load(), 1), minWindow), blocksWindow)
}

// Want implements [dag.Source]. Until a block has been missed here, the rest
// are taken to be here too.
func (b *Blocks) Want(c cid.Cid, size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.fetcher != nil && dag.Check(c) == nil {
		b.want(c, size)
	}
}

// want needs mu.
func (b *Blocks) want(c cid.Cid, size int) {
	if _, known := b.wanted[c]; known || b.err != nil {
		return
	}
	if b.fetcher == nil {
		b.fetcher = b.service.newFetcher(b.ctx, b.root, fetchOptions{partial: true})
	}
	b.wanted[c] = nil
	b.fetcher.Request(c, size)
}

// Get implements [dag.Source]. It waits for as long as the context of
// [Service.Blocks] lets it.
func (b *Blocks) Get(ctx context.Context, c cid.Cid) (blocks.Block, error) {
	if err := dag.Check(c); err != nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := cmp.Or(b.err, ctx.Err()); err != nil {
		return nil, err
	}
	if _, known := b.wanted[c]; !known {
		if data, err := b.service.cfg.Store.Block(c, nil); err == nil {
			return blocks.NewBlockWithCid(data, c)
		}
		b.want(c, minWindow)
	}
	for {
		var arrived []blocks.Block
		arrived, b.err = b.fetcher.Receive(b.ctx, b.wanted[c] == nil)
		if b.err != nil {
			return nil, b.err
		}
		for _, block := range arrived {
			b.wanted[block.Cid()] = block
		}
		if block := b.wanted[c]; block != nil {
			delete(b.wanted, c)
			return block, nil
		}
	}
}
