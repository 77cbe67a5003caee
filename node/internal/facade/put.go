package facade

import (
	"cmp"
	"context"
	"io"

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
	results, err := p.publish(ctx, u, func(accept func(content.Staged) error) error {
		return p.cfg.Content.Put(u.Name, u.Size, read, accept)
	})
	if err != nil {
		return usecase.PutResult{}, err
	}
	return results[0], nil
}

// Import publishes each root of a CAR as a put would. A result's root is spelled as in the CAR.
func (p *Peer) Import(ctx context.Context, u Upload, r io.Reader) ([]usecase.PutResult, error) {
	var roots []car.Root
	results, err := p.publish(ctx, u, func(accept func(content.Staged) error) (err error) {
		// A client that leaves early ends r. One that leaves later must not end the import.
		roots, err = p.cfg.Content.Import(context.WithoutCancel(ctx), u.Name, u.Size, r, func(staged content.Staged) error {
			if _, err := io.Copy(io.Discard, r); err != nil { // a CARv2 ends in an index
				return err
			}
			return accept(staged)
		})
		return err
	})
	for i := range results {
		results[i].Root = roots[i].Spelled
	}
	return results, err
}

// publish takes the steps of a [usecase.Upload]. stage writes the blocks, and offers each root to accept.
func (p *Peer) publish(ctx context.Context, u Upload, stage func(accept func(content.Staged) error) error) ([]usecase.PutResult, error) {
	u.Copies = cmp.Or(u.Copies, p.cfg.DefaultCopies)
	upload, err := call(ctx, p, func(t *task.Task) (*usecase.Upload, error) { return p.logic.BeginPut(t, u.Put) })
	if err != nil {
		return nil, err
	}
	defer p.cfg.Loop.Do(upload.End)
	err = stage(func(s content.Staged) error {
		staged := usecase.Staged{Root: s.Root, Size: s.Size, Pin: s.Pin, Suspect: u.Suspect()}
		return p.do(context.WithoutCancel(ctx), func(t *task.Task) error { return upload.Accept(t, staged) })
	})
	if err != nil {
		return nil, err
	}
	return call(ctx, p, upload.Wait)
}

// Remove is [usecase.Peer.Remove].
func (p *Peer) Remove(ctx context.Context, typed string) (usecase.Removal, error) {
	return call(ctx, p, func(t *task.Task) (usecase.Removal, error) { return p.logic.Remove(t, typed) })
}
