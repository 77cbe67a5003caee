// Package content does what a peer does with files: it puts them, finds and
// fetches them, pins them, and takes replicas of those that pass through.
package content

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/fileref"
	"peerd/internal/tree"
	"peerd/internal/usecase"
	"peerd/node/internal/activity"
	"peerd/node/internal/metrics"
	"peerd/node/internal/overlay"
	"peerd/node/internal/p2p"
	"peerd/node/internal/transport"
	"peerd/protocol/copies"
	"peerd/protocol/gossip"
	"peerd/protocol/transfer"
	"peerd/store"
	"peerd/store/dag"
)

// ErrNotFound means that no peer that could be reached has a file, or all of it.
var ErrNotFound = fileref.ErrNotFound

// Service is one peer's dealings with files. Set every exported field before use.
type Service struct {
	Store     *store.Store
	Host      *p2p.Host
	Contacts  *p2p.Contacts
	Providers *p2p.Providers
	Overlay   *overlay.Overlay
	Transfer  *transfer.Service
	Metrics   *metrics.Metrics
	Log       *slog.Logger
	Logic     *usecase.Peer
	// DHTFallback may change at any time.
	DHTFallback atomic.Bool

	// Activity is for people to watch, and needs no setting.
	Activity activity.Log

	awaited atomic.Int64 // downloads that people wait for

	repairs repairs

	mu       sync.Mutex
	replicas replicas
}

// Downloads counts the gets, pins and replicas under way.
func (s *Service) Downloads() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int(s.awaited.Load()) + len(s.replicas.taking)
}

// Misbehaved counts an offence against a peer. A flood or a signed lie is enough to cut it off.
func (s *Service) Misbehaved(who peer.ID, cause error) {
	offences := 1
	if errors.Is(cause, transport.ErrFlood) || errors.Is(cause, copies.ErrOversized) {
		offences = p2p.MaxOffences
	}
	s.Metrics.Offences.Inc()
	s.Log.Warn("a peer broke the protocol", "peer", who, "error", cause)
	if s.Host.Blame(who, offences) {
		s.Metrics.CutOff.Inc()
		s.Log.Warn("cut a peer off", "peer", who, "for", p2p.CutOffFor)
	}
}

// Announce is [usecase.Config.Announce].
func (s *Service) Announce(root cid.Cid, done func()) {
	s.Overlay.Gossip().Hurry()
	l, announced := s.Overlay.Loop(), s.Providers.Announce(root)
	l.Submit(func() error {
		select {
		case <-announced:
		case <-time.After(usecase.AnnounceWait):
		case <-l.Closed():
		}
		return nil
	}, func(error) { done() })
}

// copyChanged has the other holders told that the store holds a file in another way.
func (s *Service) copyChanged(root cid.Cid) {
	s.Overlay.Loop().Post(func() { s.Logic.Copies.Changed(root) })
}

// Staged is content that is whole on disk, and of which nothing remains unless it is pinned.
type Staged struct {
	store.File
	// Pin commits it.
	Pin func() error
}

// Put stores the tree that read sends, and calls accept to have it pinned. size
// is a guess, or 0.
func (s *Service) Put(name string, size int64, read func(tree.Sink) error, accept func(Staged) error) (err error) {
	defer s.Overlay.Tell((*gossip.Gossip).Changed)
	w := s.Store.Stage(size)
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
	s.Log.Info("put", "cid", root, "name", name, "size", file.Size)
	return nil
}
