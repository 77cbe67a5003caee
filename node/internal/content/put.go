package content

import (
	"errors"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/tree"
	"peerd/internal/usecase"
	"peerd/protocol/gossip"
	"peerd/store"
	"peerd/store/dag"
)

// Staged is content that is whole on disk, and of which nothing remains unless it is pinned.
type Staged struct {
	store.File
	// Pin commits it.
	Pin func() error
}

// Put stores the tree that read sends, and calls accept to have it pinned. size
// is a guess, or 0.
func (s *Service) Put(name string, size int64, read func(tree.Sink) error, accept func(Staged) error) (err error) {
	defer s.cfg.Overlay.Tell((*gossip.Gossip).Changed)
	w := s.cfg.Store.Stage(size)
	defer func() { err = errors.Join(err, w.Close()) }()
	importer := dag.NewImporter(w.Put)
	if err := read(importer); err != nil {
		return err
	}
	if err := w.Flush(); err != nil {
		return err
	}
	root, totals := importer.Root()
	file := store.File{Root: root, Name: name, Size: totals.Size, DAGSize: totals.DAGSize, Kind: store.Pinned}
	if err := accept(Staged{file, func() error { return w.Commit(file) }}); err != nil {
		return err
	}
	s.cfg.Log.Info("put", "cid", root, "name", name, "size", file.Size)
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

// Changed tells the neighbours and the DHT that a file came or went.
func (s *Service) Changed(root cid.Cid, held bool) {
	if !held {
		s.cfg.Overlay.TellSoon(func(g *gossip.Gossip) { g.Removed(keyOf(root)) })
		s.cfg.Providers.Forget(root)
		return
	}
	s.cfg.Overlay.TellSoon(func(g *gossip.Gossip) { g.Added(keyOf(root)) })
	s.cfg.Providers.Held(root)
}
