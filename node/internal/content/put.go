package content

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/part"
	"peerd/internal/tree"
	"peerd/internal/usecase"
	"peerd/protocol/gossip"
	"peerd/store"
	"peerd/store/dag"
)

// Put describes a put or an import.
type Put struct {
	Name string
	// Size is a guess, or 0.
	Size int64
	// NoPin is [usecase.Put.NoPin].
	NoPin bool
	Pool  Pool
	// Accept is [usecase.Upload.Accept].
	Accept func(usecase.Staged) error
}

// Put cuts the tree that read sends into blocks and parts, and has it accepted.
func (s *Service) Put(put Put, read func(tree.Sink) error) (err error) {
	defer s.cfg.Overlay.Tell((*gossip.Gossip).Changed)
	st := s.newStager(put)
	defer func() {
		err = errors.Join(err, st.close()) // first, so that the room which the put took is not reported as used
		if errors.Is(err, usecase.ErrPoolFull) {
			err = put.Pool.Explain(err)
			if st.pinRefusal != nil {
				err = fmt.Errorf("%w. Nor can it be pinned: %s", err, strings.TrimPrefix(st.pinRefusal.Error(), store.ErrNoSpace.Error()+": "))
			}
		}
	}()
	importer := dag.NewImporter(st.add)
	if err := read(importer); err != nil {
		return err
	}
	root, totals := importer.Root()
	staged, err := st.finish(store.File{Root: root, Name: put.Name, Size: totals.Size, DAGSize: totals.DAGSize, Kind: store.Pinned})
	if err != nil {
		return err
	}
	if err := put.Accept(staged); err != nil {
		return err
	}
	s.cfg.Log.Info("put", "cid", root, "name", put.Name, "size", totals.Size)
	return nil
}

// Announce is [usecase.Config.Announce].
func (s *Service) Announce(root cid.Cid, done func()) {
	s.cfg.Overlay.Gossip().Hurry()
	l, announced := s.cfg.Overlay.Loop(), s.cfg.Providers.Announce(root)
	l.Submit(func() error {
		select {
		case <-announced:
		case <-time.After(usecase.AnnounceWait):
		case <-l.Closed():
		}
		return nil
	}, func(error) { done() })
}

// Changed tells the neighbours and the DHT that a file, or this peer's share of it, came
// or went. Parts are not announced: whoever has one is found under its file's CID.
func (s *Service) Changed(root cid.Cid, held bool) {
	if part.Is(root) {
		return
	}
	if !held && !s.cfg.Inventory.Provides(root) {
		s.cfg.Overlay.TellSoon(func(g *gossip.Gossip) { g.Removed(keyOf(root)) })
		s.cfg.Providers.Forget(root)
		return
	}
	s.cfg.Overlay.TellSoon(func(g *gossip.Gossip) { g.Added(keyOf(root)) })
	s.cfg.Providers.Held(root)
}
