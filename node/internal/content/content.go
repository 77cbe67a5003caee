// Package content does what a peer does with files: it puts them, finds and
// fetches them, pins them, and takes replicas of those that pass through.
package content

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/fileref"
	"peerd/internal/tree"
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

// announceWait is how long a put waits for its provider record. Walkers find
// the file meanwhile.
const announceWait = 2 * time.Second

// Service is one peer's dealings with files. Set every exported field before use.
type Service struct {
	Store     *store.Store
	Host      *p2p.Host
	Contacts  *p2p.Contacts
	Providers *p2p.Providers
	Overlay   *overlay.Overlay
	Transfer  *transfer.Service
	Copies    *Copies
	Metrics   *metrics.Metrics
	Log       *slog.Logger
	// Folders returns the roots of some folders that a file lies in.
	Folders func(ctx context.Context, file cid.Cid) []cid.Cid
	// Keeper must be set before the host listens.
	Keeper NameKeeper
	// DHTFallback may change at any time.
	DHTFallback atomic.Bool

	// Activity is for people to watch, and needs no setting.
	Activity activity.Log

	// Intake admits the work that a departing peer would abandon, and needs no setting.
	Intake Intake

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

// Place makes a file known whose copies have been declared, and waits for those
// that can be made now.
func (s *Service) Place(ctx context.Context, root cid.Cid) (copies.Outcome, error) {
	s.Overlay.Tell((*gossip.Gossip).Hurry)
	announced, late := s.Providers.Announce(root), time.After(announceWait)
	outcome, err := s.Copies.Place(ctx, root)
	select {
	case <-announced:
	case <-late:
	case <-ctx.Done():
	}
	return outcome, err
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

// Unpin turns a pinned file into cache, unless it is a durable copy too. It
// reports whether that was the last durable copy in the network.
func (s *Service) Unpin(ctx context.Context, ref fileref.Ref) (file store.File, last bool, err error) {
	root := ref.Root
	if len(ref.Path) > 0 {
		f := s.newFetcher(ctx, ref.Root, fetchOptions{partial: true})
		defer f.close()
		top, err := dag.Resolve(ctx, f, ref.Root, ref.Path)
		if err != nil {
			return store.File{}, false, err
		}
		root = fileref.Canonical(top.Cid())
	}
	file, _ = s.Store.File(root)
	last, err = s.Copies.Unpin(ctx, root, file.Name != "", func() error { return s.Store.Release(root, store.Pinned) })
	if last && err == nil {
		s.Log.Warn("the last copy of a file is now cache, and goes when its room is needed; pin it to keep it", "cid", root, "name", file.Name)
	}
	if errors.Is(err, store.ErrNotFound) {
		err = fmt.Errorf("%w: this peer does not hold %s", ErrNotFound, root)
	}
	file.Kind = store.Cache
	if file.Copy {
		file.Kind = store.Copy
	}
	return file, last, err
}
