package facade

import (
	"context"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/copies"
	"peerd/protocol/index"
)

// Resolve is [usecase.Peer.Resolve].
func (p *Peer) Resolve(ctx context.Context, typed string) (fileref.Ref, error) {
	ref, err := call(ctx, p, func(t *task.Task) (fileref.Ref, error) { return p.logic.Resolve(t, typed) })
	if ref.RootName != "" {
		p.cfg.Activity.Called(ref.Root, ref.RootName)
	}
	return ref, err
}

// List is [usecase.Peer.List]. visit runs on the caller's goroutine, and may block.
func (p *Peer) List(ctx context.Context, q names.Query, visit func([]names.Item) error) (whole bool, err error) {
	return call(ctx, p, func(t *task.Task) (bool, error) {
		return p.logic.List(t, q, func(items []names.Item) error {
			return t.OnDisk(func() error { return visit(items) }) // a slow client is like a slow disk
		})
	})
}

// Search is [usecase.Peer.Search].
func (p *Peer) Search(ctx context.Context, q index.Query) (index.Result, error) {
	return call(ctx, p, func(t *task.Task) (index.Result, error) { return p.logic.Search(t, q) })
}

// Where is [usecase.Peer.Where].
func (p *Peer) Where(ctx context.Context, root cid.Cid) (copies.Location, error) {
	return call(ctx, p, func(t *task.Task) (copies.Location, error) { return p.logic.Where(t, root) })
}

// AcceptLoss is [usecase.Peer.AcceptLoss].
func (p *Peer) AcceptLoss(ctx context.Context) error { return p.do(ctx, p.logic.AcceptLoss) }
