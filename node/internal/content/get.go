package content

import (
	"context"
	"errors"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/tree"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
	"peerd/store"
	"peerd/store/dag"
)

// resumeFrom is the size from which a part of a file is stored while it
// arrives, so that an interrupted get of it can resume.
const resumeFrom = 32 << 20

// Request describes a get or a pin.
type Request struct {
	Ref fileref.Ref
	// Pin keeps what Ref names for good, and fails if it does not fit.
	Pin bool
	// Timeout is how long to go on without progress; 0 for the default.
	Timeout time.Duration
	Sink    tree.Sink
	// Started is called before anything reaches Sink. It may be nil.
	Started func(dag.Info) error
	// Progress is told the bytes of blocks passed so far. It may be nil.
	Progress func(bytes int64) error
	// Visit is lent each block, depth first and the top one first. It may be nil.
	Visit func(blocks.Block) error
}

// Result says what was got, and how.
type Result struct {
	CID  cid.Cid
	Size int64
	// FoundBy is "local", "walk", "dht" or "known".
	FoundBy string
	// Holder is the end of the winning walk, and Trail the peers between.
	Holder protocol.PeerID
	Trail  []walk.Step
	// Sources are the peers that supplied blocks.
	Sources []protocol.PeerID
	// MayBeOutdated is that of the request's Ref.
	MayBeOutdated bool
}

// Hops is the length of the winning walk, or 0 if there was none.
func (r Result) Hops() int {
	if r.Holder == "" {
		return 0
	}
	return len(r.Trail) + 1
}

// Get sends a tree to the request's sink, fetching what this peer lacks. A
// whole file stays as cache if it fits.
func (s *Service) Get(ctx context.Context, r Request) (Result, error) {
	defer s.cfg.Overlay.Tell((*gossip.Gossip).Changed)
	f := s.newFetcher(ctx, r.Ref.Root, fetchOptions{partial: len(r.Ref.Path) > 0, timeout: r.Timeout})
	defer f.close()
	result, err := s.get(ctx, f, r)
	switch {
	case errors.Is(err, fileref.ErrNotFound):
		s.cfg.Metrics.Lookups.WithLabelValues("miss").Inc()
	case err == nil:
		f.describe(&result)
		result.MayBeOutdated = r.Ref.MayBeOutdated
		s.cfg.Metrics.Lookups.WithLabelValues(result.FoundBy).Inc()
		if hops := result.Hops(); hops > 0 {
			s.cfg.Metrics.WalkHops.Observe(float64(hops))
		}
		s.cfg.Store.Touch(r.Ref.Root)
		s.cfg.Overlay.Tell((*gossip.Gossip).Accessed)
		s.cfg.Log.Debug("got", "cid", result.CID, "size", result.Size, "found_by", result.FoundBy, "hops", result.Hops())
	}
	return result, err
}

func (s *Service) get(ctx context.Context, f *fetcher, r Request) (result Result, err error) {
	top, err := dag.Resolve(ctx, f, r.Ref.Root, r.Ref.Path)
	if err != nil {
		return result, err
	}
	info, err := dag.Stat(top)
	if err != nil {
		return result, err
	}
	result.CID = fileref.Canonical(top.Cid())
	k := &keeper{Service: s, root: result.CID, kind: store.Cache, whole: r.Pin || len(r.Ref.Path) == 0}
	if r.Pin {
		k.kind = store.Pinned
	}
	defer func() { err = errors.Join(err, k.close()) }()
	if err := k.open(info); err != nil {
		return result, err
	}
	if r.Started != nil {
		if err := r.Started(info); err != nil {
			return result, err
		}
	}
	var passed int64
	totals, err := dag.Export(ctx, f, top, r.Sink, func(b blocks.Block) error {
		passed += int64(len(b.RawData()))
		if r.Progress != nil {
			if err := r.Progress(passed); err != nil {
				return err
			}
		}
		if r.Visit != nil {
			if err := r.Visit(b); err != nil {
				return err
			}
		}
		return k.put(b, f.fetched)
	})
	if err != nil {
		return result, err
	}
	result.Size = totals.Size
	return result, k.commit(totals)
}

// keeper stores what a get passes on, as far as that is wanted and fits. For
// cache, a store that refuses never fails the get.
type keeper struct {
	*Service
	root  cid.Cid
	kind  store.Kind
	whole bool // the result is to stay

	w *store.Writer // nil while nothing is being stored
	// held is set if the file was whole at the start, so that only blocks which
	// turn out damaged need storing.
	held     bool
	finished bool
}

func (k *keeper) open(info dag.Info) (err error) {
	if !k.whole && info.DAGSize < resumeFrom {
		return nil
	}
	file, held := k.cfg.Store.File(k.root)
	if !held && k.kind == store.Cache {
		if share, _ := k.ShareOf(k.root); share.IsAll() {
			return nil // a cache would add nothing
		}
	}
	kindWillDo := k.kind == store.Cache || file.Kind == k.kind
	k.held = held && kindWillDo
	k.w, err = k.cfg.Store.Download(k.root, info.DAGSize, k.kind)
	return k.tolerate(err)
}

// put is told whether anything has come from the network so far.
func (k *keeper) put(b blocks.Block, fetched bool) error {
	newFile := k.whole && !k.held // otherwise what the store has already needs no writing
	wanted := fetched || newFile
	if k.w == nil || !wanted {
		return nil
	}
	return k.tolerate(k.w.Put(b))
}

func (k *keeper) commit(totals dag.Totals) error {
	k.finished = true
	newFile := k.whole && !k.held
	if k.w == nil || !newFile {
		return nil
	}
	return k.tolerate(k.w.Commit(store.File{Root: k.root, Size: totals.Size, DAGSize: totals.DAGSize}))
}

func (k *keeper) tolerate(err error) error {
	if err == nil || k.kind != store.Cache {
		return err
	}
	if !errors.Is(err, store.ErrNoSpace) {
		k.cfg.Log.Error("could not keep a copy", "cid", k.root, "error", err)
	}
	err = k.close()
	k.w = nil
	return err
}

func (k *keeper) close() error {
	switch {
	case k.w == nil:
		return nil
	case k.finished && !k.whole:
		return k.w.Discard()
	}
	return k.w.Close()
}
