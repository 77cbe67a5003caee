package facade

import (
	"cmp"
	"context"
	"io"

	"github.com/ipfs/go-cid"

	"peerd/internal/task"
	"peerd/internal/tree"
	"peerd/internal/usecase"
	"peerd/node/internal/content"
	"peerd/store/car"
)

// Upload describes a put or an import.
type Upload struct {
	// Put must be clean. With 0 copies, it gets the peer's default.
	usecase.Put
	// Size is a guess, or 0.
	Size int64
	// Suspect is asked once the input has been read. See [usecase.Staged].
	Suspect func() bool
}

// Put stores and publishes the tree that read sends. Once read has returned, the
// put is finished even if ctx ends.
func (p *Peer) Put(ctx context.Context, u Upload, read func(tree.Sink) error) (usecase.PutResult, error) {
	results, err := p.publish(ctx, u, func(put content.Put) error { return p.cfg.Content.Put(put, read) })
	if err != nil {
		return usecase.PutResult{}, err
	}
	return results[0], nil
}

// Import publishes each root of a CAR as a put would. A result's root is spelled as in the CAR.
func (p *Peer) Import(ctx context.Context, u Upload, r io.Reader) ([]usecase.PutResult, error) {
	var roots []car.Root
	results, err := p.publish(ctx, u, func(put content.Put) (err error) {
		// A client that leaves early ends r. One that leaves later must not end the import.
		roots, err = p.cfg.Content.Import(context.WithoutCancel(ctx), put, r)
		return err
	})
	for i := range results {
		results[i].Root = roots[i].Spelled
	}
	return results, err
}

// publish takes the steps of a [usecase.Upload]. stage reads the content, and has each root accepted.
func (p *Peer) publish(ctx context.Context, u Upload, stage func(content.Put) error) ([]usecase.PutResult, error) {
	u.Copies = cmp.Or(u.Copies, p.cfg.DefaultCopies)
	u.NoPin = u.NoPin || p.cfg.NoPin()
	upload, err := call(ctx, p, func(t *task.Task) (*usecase.Upload, error) { return p.logic.BeginPut(t, u.Put) })
	if err != nil {
		return nil, err
	}
	defer p.cfg.Loop.Do(upload.End)
	accept := func(staged usecase.Staged) error {
		staged.Suspect = u.Suspect()
		return p.do(context.WithoutCancel(ctx), func(t *task.Task) error { return upload.Accept(t, staged) })
	}
	if err := stage(content.Put{Name: u.Name, Size: u.Size, NoPin: u.NoPin, Pool: pool{p, upload}, Accept: accept}); err != nil {
		return nil, err
	}
	return call(ctx, p, upload.Wait)
}

// pool implements [content.Pool] for one upload.
type pool struct {
	*Peer
	upload *usecase.Upload
}

func (p pool) Place(part usecase.Part, done func(error)) {
	p.cfg.Loop.Do(func() { p.upload.PlacePart(part, done) })
}

func (p pool) LayoutOf(root cid.Cid) (layout usecase.Layout) {
	p.cfg.Loop.Do(func() { layout = p.logic.LayoutOf(root) })
	return layout
}

func (p pool) Explain(failure error) error {
	return p.do(context.Background(), func(t *task.Task) error { return p.upload.Explain(t, failure) })
}

func (p pool) Stopping() <-chan struct{} { return p.cfg.Stopping }

// Remove is [usecase.Peer.Remove].
func (p *Peer) Remove(ctx context.Context, typed string) (usecase.Removal, error) {
	return call(ctx, p, func(t *task.Task) (usecase.Removal, error) { return p.logic.Remove(t, typed) })
}
