package content

import (
	"cmp"
	"context"
	"io"

	blocks "github.com/ipfs/go-block-format"

	"peerd/internal/tree"
	"peerd/protocol/gossip"
	"peerd/protocol/wire"
	"peerd/store"
	"peerd/store/car"
)

// Import stores a CAR, and calls accept to have each of its roots pinned. size is
// a guess, or 0. If the CAR is refused, nothing of it remains.
func (s *Service) Import(ctx context.Context, name string, size int64, r io.Reader, accept func(Staged) error) ([]car.Root, error) {
	defer s.cfg.Overlay.Tell((*gossip.Gossip).Changed)
	opts := car.Options{Name: name, Size: size, MaxBlockBytes: wire.MaxBlockBytes}
	roots, err := car.Stage(ctx, s.cfg.Store, r, opts, func(file store.File, pin func() error) error { return accept(Staged{file, pin}) })
	if err != nil {
		return nil, err
	}
	for _, root := range roots {
		s.cfg.Log.Info("imported", "cid", root.Root, "name", name, "size", root.Size)
	}
	return roots, nil
}

// Export is [Service.Get], except that the sink gets a single file: a CAR of
// what the request names. With v0, its root is spelled as a CIDv0.
func (s *Service) Export(ctx context.Context, r Request, v0 bool) (Result, error) {
	from, to := io.Pipe()
	sink, out := r.Sink, car.NewWriter(to, v0)
	var sent chan error // nil until the first block, which follows r.Started
	r.Sink, r.Visit = tree.Discard{}, func(b blocks.Block) error {
		if sent == nil {
			sent = make(chan error, 1)
			go func() {
				err := sink.File("", tree.Meta{}, from)
				from.CloseWithError(err)
				sent <- err
			}()
		}
		return out.Put(ctx, b)
	}
	result, err := s.Get(ctx, r)
	to.CloseWithError(err)
	if sent != nil {
		err = cmp.Or(err, <-sent)
	}
	return result, err
}
