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

	"peerd/internal/tree"
	"peerd/node/internal/metrics"
	"peerd/node/internal/overlay"
	"peerd/node/internal/p2p"
	"peerd/protocol/gossip"
	"peerd/protocol/transfer"
	"peerd/store"
	"peerd/store/dag"
)

// ErrNotFound means that no peer that could be reached has a file, or all of it.
var ErrNotFound = errors.New("not found")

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
	Metrics   *metrics.Metrics
	Log       *slog.Logger
	// DHTFallback may change at any time.
	DHTFallback atomic.Bool

	awaited atomic.Int64 // downloads that people wait for

	mu       sync.Mutex
	replicas replicas
}

// Downloads counts the gets, pins and replicas under way.
func (s *Service) Downloads() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int(s.awaited.Load()) + len(s.replicas.taking)
}

// Put pins the tree that read sends. size is a guess, or 0. If it fails,
// nothing of the tree remains.
func (s *Service) Put(ctx context.Context, name string, size int64, read func(tree.Sink) error) (file store.File, err error) {
	defer s.Overlay.Tell((*gossip.Gossip).Changed)
	w := s.Store.Stage(size)
	defer func() { err = errors.Join(err, w.Close()) }()
	importer := dag.NewImporter(w.Put)
	if err := read(importer); err != nil {
		return file, err
	}
	root, totals := importer.Root()
	file = store.File{Root: root, Name: name, Size: totals.Size, DAGSize: totals.DAGSize, Kind: store.Pinned}
	if err := w.Commit(file); err != nil {
		return file, err
	}
	s.Log.Info("put", "cid", root, "name", name, "size", file.Size)
	select {
	case <-s.Providers.Announce(root):
	case <-time.After(announceWait):
	case <-ctx.Done():
	}
	return file, nil
}

// Unpin turns a pinned file into cache.
func (s *Service) Unpin(ctx context.Context, ref Ref) (store.File, error) {
	root := ref.Root
	if len(ref.Path) > 0 {
		f := s.newFetcher(ctx, ref.Root, fetchOptions{partial: true})
		defer f.close()
		top, err := dag.Resolve(ctx, f, ref.Root, ref.Path)
		if err != nil {
			return store.File{}, err
		}
		root = canonical(top.Cid())
	}
	file, _ := s.Store.File(root)
	err := s.Store.Release(root, store.Pinned)
	if errors.Is(err, store.ErrNotFound) {
		err = fmt.Errorf("%w: this peer does not hold %s", ErrNotFound, root)
	}
	file.Kind = store.Cache
	return file, err
}

// canonical gives content one name, whichever CID version it was asked for by.
func canonical(c cid.Cid) cid.Cid { return cid.NewCidV1(c.Type(), c.Hash()) }
