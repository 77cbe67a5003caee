package content

import (
	"cmp"
	"context"
	"io"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/part"
	"peerd/internal/tree"
	"peerd/internal/usecase"
	"peerd/protocol/gossip"
	"peerd/protocol/wire"
	"peerd/store"
	"peerd/store/car"
	"peerd/store/dag"
)

// Import stores a CAR, and has each of its roots accepted. Its blocks may come in any
// order, so it must fit on this peer while it is read. If it is refused, nothing of it remains.
func (s *Service) Import(ctx context.Context, put Put, r io.Reader) ([]car.Root, error) {
	defer s.cfg.Overlay.Tell((*gossip.Gossip).Changed)
	opts := car.Options{Name: put.Name, Size: put.Size, MaxBlockBytes: wire.MaxBlockBytes}
	roots, err := car.Stage(ctx, s.cfg.Store, r, opts, func(file store.File, pin func() error) error {
		if _, err := io.Copy(io.Discard, r); err != nil { // a CARv2 ends in an index
			return err
		}
		staged := usecase.Staged{Root: file.Root, Size: file.Size, DAGSize: file.DAGSize, Pin: pin}
		worthSplitting := (put.NoPin || file.DAGSize > part.SmallBytes) && !s.hasRelease1Peer()
		staged.InParts = goesInParts(put.Pool.LayoutOf(file.Root), worthSplitting)
		if staged.InParts {
			if put.NoPin {
				staged.Pin = nil
			}
			if err := s.sendImported(ctx, put, file.Root); err != nil {
				return err
			}
		}
		return put.Accept(staged)
	})
	if err != nil {
		return nil, put.Pool.Explain(err)
	}
	for _, root := range roots {
		s.cfg.Log.Info("imported", "cid", root.Root, "name", put.Name, "size", root.Size)
	}
	return roots, nil
}

// sendImported cuts a file whose blocks the store has into parts, and waits for their copies.
func (s *Service) sendImported(ctx context.Context, put Put, root cid.Cid) error {
	sender := s.newSender(put.Pool)
	defer sender.close()
	var cutter part.Cutter
	send := func() error {
		p, ok := cutter.Cut()
		switch {
		case !ok:
			return nil
		case put.NoPin:
			return sender.send(p, s.cfg.Outbox.newSpool()) // this peer is then no likelier to hold it than another
		}
		return sender.sendStaged(p)
	}
	f := s.newFetcher(ctx, root, fetchOptions{partial: true, background: true})
	defer f.close()
	top, err := dag.Resolve(ctx, f, root, nil)
	if err != nil {
		return err
	}
	_, err = dag.Export(ctx, f, top, tree.Discard{}, func(b blocks.Block) error {
		if cutter.Add(b.Cid(), len(b.RawData())) {
			return send()
		}
		return nil
	})
	if err != nil {
		return err
	}
	return cmp.Or(send(), sender.wait())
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
