package facade

import (
	"context"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/task"
	"peerd/node/internal/content"
	"peerd/store"
)

// Get is [content.Service.Get].
func (p *Peer) Get(ctx context.Context, r content.Request) (content.Result, error) {
	end, err := p.admitPin(ctx, r)
	if err != nil {
		return content.Result{}, err
	}
	defer end()
	return p.cfg.Content.Get(ctx, r)
}

// Export is [content.Service.Export].
func (p *Peer) Export(ctx context.Context, r content.Request, v0 bool) (content.Result, error) {
	end, err := p.admitPin(ctx, r)
	if err != nil {
		return content.Result{}, err
	}
	defer end()
	return p.cfg.Content.Export(ctx, r, v0)
}

// admitPin keeps the peer from leaving during a request that pins.
func (p *Peer) admitPin(ctx context.Context, r content.Request) (end func(), err error) {
	if !r.Pin {
		return func() {}, nil
	}
	endInLoop, err := call(ctx, p, func(*task.Task) (func(), error) { return p.logic.Admit() })
	return func() { p.cfg.Loop.Do(endInLoop) }, err
}

// Blocks is [content.Service.Blocks].
func (p *Peer) Blocks(ctx context.Context, root cid.Cid) *content.Blocks {
	return p.cfg.Content.Blocks(ctx, root)
}

// LocalBlock reads a block from this peer's store, and asks no other peer.
func (p *Peer) LocalBlock(c cid.Cid) ([]byte, error) { return p.cfg.Store.Block(c, nil) }

// Unpin is [usecase.Peer.Unpin]. It returns the file as it is held afterwards.
func (p *Peer) Unpin(ctx context.Context, ref fileref.Ref) (file content.HeldFile, last bool, err error) {
	root := ref.Root
	if len(ref.Path) > 0 {
		root, err = p.cfg.Content.Probe(ctx, ref)
		if err != nil {
			return file, false, err
		}
	}
	file, _ = p.File(root) // before, since cache may be evicted at once
	file.Kind = store.Cache
	last, err = call(ctx, p, func(t *task.Task) (bool, error) { return p.logic.Unpin(t, ref, root) })
	if now, held := p.File(root); held {
		file = now
	} else {
		file.Parts, file.OfParts, file.PartBytes = 0, 0, 0
	}
	return file, last, err
}
