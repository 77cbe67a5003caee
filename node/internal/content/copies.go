package content

import (
	"cmp"
	"context"
	"errors"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"peerd/internal/part"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/gossip"
	"peerd/protocol/transfer"
	"peerd/store"
)

// copiesTable names the store's table of holdings.
const copiesTable = "copies"

// CopiesConfig connects the copies to the store and the host. What they start beside
// the loop ends with ctx.
func (s *Service) CopiesConfig(ctx context.Context) copies.MachineConfig {
	l := s.cfg.Overlay.Loop()
	return copies.MachineConfig{
		Signer:  copies.KeySigner(s.cfg.Host.Peerstore().PrivKey(s.cfg.Host.ID())),
		Storage: copyStore{s},
		Saved:   s.savedCopies,
		Fetch: func(f copies.Fetch, done func(error)) func() {
			return l.Go(ctx, func(ctx context.Context) error { return s.fetchCopy(ctx, f) }, done)
		},
		Peers: s.cfg.Host.Known,
		Candidates: func(root cid.Cid, found func(peer.ID), done func()) func() {
			return l.Go(ctx, func(ctx context.Context) error {
				s.findCandidates(ctx, root, func(id peer.ID) { l.Do(func() { found(id) }) })
				return nil
			}, func(error) { done() })
		},
		Shared: func(root cid.Cid, size int64, held bool) {
			if s.cfg.Inventory.setShared(root, size, held) && s.announcing.Load() {
				s.Changed(root, held)
			}
		},
		Did: func(event string) { s.cfg.Metrics.Copies.WithLabelValues(event).Inc() },
		Misbehaved: func(who peer.ID, cause error) { // cutting a peer off waits for its connections to close
			l.Submit(func() error {
				s.cfg.Misbehaved(who, cause)
				return nil
			}, func(error) {})
		},
	}
}

func (s *Service) savedCopies(restore func([]byte) error) (err error) {
	scanErr := s.cfg.Store.Table(copiesTable).Scan(nil, func(r store.Row) bool {
		err = restore(r.Value)
		return err == nil
	})
	return errors.Join(err, scanErr)
}

// findCandidates lists the peers that may hold a file, until ctx ends.
func (s *Service) findCandidates(ctx context.Context, root cid.Cid, found func(peer.ID)) {
	for _, neighbour := range s.cfg.Overlay.Neighbours() {
		found(neighbour.ID)
	}
	for provider := range s.cfg.Host.DHT.FindProvidersAsync(ctx, root, 0) {
		if provider.ID != s.cfg.Host.ID() {
			s.cfg.Host.Peerstore().AddAddrs(provider.ID, provider.Addrs, peerstore.TempAddrTTL)
			found(provider.ID)
		}
	}
}

// fetchCopy makes a file or a part a durable copy.
func (s *Service) fetchCopy(ctx context.Context, want copies.Fetch) (err error) {
	root, size := want.Root, want.Size
	defer s.cfg.Overlay.Tell((*gossip.Gossip).Changed)
	if err := s.cfg.Store.Keep(root, store.Copy); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	w, err := s.cfg.Store.Download(root, size, store.Copy)
	if err != nil {
		return err
	}
	defer func() {
		if errors.Is(err, copies.ErrOversized) {
			err = errors.Join(err, w.Discard())
		}
		err = errors.Join(err, w.Close())
	}()
	opts := fetchOptions{background: !want.Urgent, partial: true, ofPart: part.Is(root)}
	if !want.File.Defined() { // only its publisher has it, and no search would find another
		opts.timeout, opts.noSearch = uploadTimeout, true
	}
	f := s.newFetcher(ctx, cmp.Or(want.File, root), opts)
	defer f.close()
	for _, id := range want.From {
		f.session.Add(transfer.Holder{ID: protocol.PeerID(id)})
	}
	if part.Is(root) {
		return f.storePart(ctx, root, size, w)
	}
	return f.store(ctx, nil, size, w)
}

// copyStore implements [copies.Storage].
type copyStore struct{ *Service }

func (c copyStore) File(root cid.Cid) copies.File {
	f, _ := c.cfg.Store.File(root) // the zero value means that it is not held
	return copies.File{Kind: string(f.Kind), Pinned: f.Kind == store.Pinned, Copy: f.Copy, Damaged: f.Damaged || f.Unreadable, Size: f.DAGSize}
}

func (c copyStore) Room() (capacity, kept, used int64) {
	u := c.cfg.Store.Usage()
	return u.Capacity, u.Kept, u.Used
}

func (c copyStore) DiskHolds(size int64) bool {
	return c.cfg.Store.Fault() == nil && c.cfg.Store.CheckDisk(size) == nil
}

func (c copyStore) Release(root cid.Cid) error {
	return ignoreAbsent(c.cfg.Store.Release(root, store.Copy))
}

func (c copyStore) Evict(root cid.Cid) error {
	return errors.Join(ignoreAbsent(c.cfg.Store.Evict(root)), c.cfg.Store.DropUnfinished(root))
}

func (c copyStore) Save(values map[string][]byte) error {
	var rows []store.Row
	for key, value := range values {
		rows = append(rows, store.Row{Key: []byte(key), Value: value})
	}
	return c.cfg.Store.Table(copiesTable).Write(rows...)
}

func ignoreAbsent(err error) error {
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}
