package content

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"peerd/internal/loop"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/gossip"
	"peerd/protocol/transfer"
	"peerd/protocol/wire"
	"peerd/store"
)

// copiesTable names the store's table of holdings.
const copiesTable = "copies"

// NameKeeper is what the copies need of the names. [copies.MachineConfig] describes
// its methods. MergeNames may block, and Recalled must not.
type NameKeeper interface {
	MergeNames(root cid.Cid, publisher peer.ID, heard []*wire.Record) []*wire.Record
	Recalled(root cid.Cid)
}

// OpenCopies sets [Service.Copies] from what the store remembers. The caller gives
// it its messages, starts it, and closes it. Call it outside the loop.
func (s *Service) OpenCopies(l *loop.Loop, env protocol.Env) error {
	ctx, stop := context.WithCancel(context.Background())
	env.Rand = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())) // the loop's own may be in use meanwhile
	machine, err := copies.NewMachine(env, s.copiesConfig(ctx, l))
	if err != nil {
		stop()
		return err
	}
	s.Copies = &Copies{Machine: machine, loop: l, stop: stop}
	for _, root := range s.Store.Select(func(f store.File) bool { return f.Copy }) {
		if !s.Copies.Counts(root) { // a crash interrupted its release
			err = errors.Join(err, s.Store.Release(root, store.Copy))
		}
	}
	return err
}

// copiesConfig connects the copies to the store and the host. What it starts beside
// the loop ends with ctx.
func (s *Service) copiesConfig(ctx context.Context, l *loop.Loop) copies.MachineConfig {
	return copies.MachineConfig{
		Signer:  copies.KeySigner(s.Host.Peerstore().PrivKey(s.Host.ID())),
		Storage: copyStore{s},
		Saved:   s.savedCopies,
		Fetch: func(f copies.Fetch, done func(error)) func() {
			return l.Go(ctx, func(ctx context.Context) error { return s.fetchCopy(ctx, f) }, done)
		},
		Peers: s.Host.Known,
		Candidates: func(root cid.Cid, found func(peer.ID), done func()) func() {
			return l.Go(ctx, func(ctx context.Context) error {
				s.findCandidates(ctx, root, func(id peer.ID) { l.Do(func() { found(id) }) })
				return nil
			}, func(error) { done() })
		},
		// The names are opened side by side with the copies, so Keeper is read late.
		MergeNames: func(root cid.Cid, publisher peer.ID, heard []*wire.Record, done func([]*wire.Record)) {
			var kept []*wire.Record
			l.Submit(func() error {
				kept = s.Keeper.MergeNames(root, publisher, heard)
				return nil
			}, func(error) { done(kept) })
		},
		Recalled: func(root cid.Cid) { s.Keeper.Recalled(root) },
		Did:      func(event string) { s.Metrics.Copies.WithLabelValues(event).Inc() },
		Misbehaved: func(who peer.ID, cause error) { // cutting a peer off waits for its connections to close
			l.Submit(func() error {
				s.Misbehaved(who, cause)
				return nil
			}, func(error) {})
		},
		Log: s.Log,
	}
}

func (s *Service) savedCopies(restore func([]byte) error) (err error) {
	scanErr := s.Store.Table(copiesTable).Scan(nil, func(r store.Row) bool {
		err = restore(r.Value)
		return err == nil
	})
	return errors.Join(err, scanErr)
}

// findCandidates lists the peers that may hold a file, until ctx ends.
func (s *Service) findCandidates(ctx context.Context, root cid.Cid, found func(peer.ID)) {
	for _, neighbour := range s.Overlay.Neighbours() {
		found(neighbour.ID)
	}
	for provider := range s.Host.DHT.FindProvidersAsync(ctx, root, 0) {
		if provider.ID != s.Host.ID() {
			s.Host.Peerstore().AddAddrs(provider.ID, provider.Addrs, peerstore.TempAddrTTL)
			found(provider.ID)
		}
	}
}

// fetchCopy makes a file a durable copy.
func (s *Service) fetchCopy(ctx context.Context, want copies.Fetch) (err error) {
	root, size := want.Root, want.Size
	defer s.Overlay.Tell((*gossip.Gossip).Changed)
	if err := s.Store.Keep(root, store.Copy); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	w, err := s.Store.Download(root, size, store.Copy)
	if err != nil {
		return err
	}
	defer func() {
		if errors.Is(err, copies.ErrOversized) {
			err = errors.Join(err, w.Discard())
		}
		err = errors.Join(err, w.Close())
	}()
	f := s.newFetcher(ctx, root, fetchOptions{background: !want.Urgent, partial: true})
	defer f.close()
	for _, id := range want.From {
		f.session.Add(transfer.Holder{ID: protocol.PeerID(id)})
	}
	return f.store(ctx, nil, size, w)
}

// copyStore implements [copies.Storage].
type copyStore struct{ *Service }

func (c copyStore) File(root cid.Cid) copies.File {
	f, _ := c.Store.File(root) // the zero value means that it is not held
	return copies.File{Kind: string(f.Kind), Pinned: f.Kind == store.Pinned, Copy: f.Copy, Damaged: f.Damaged || f.Unreadable, Size: f.DAGSize}
}

func (c copyStore) Room() (capacity, kept, used int64) {
	u := c.Store.Usage()
	return u.Capacity, u.Kept, u.Used
}

func (c copyStore) DiskHolds(size int64) bool {
	return c.Store.Fault() == nil && c.Store.CheckDisk(size) == nil
}

func (c copyStore) Release(root cid.Cid) error {
	return ignoreAbsent(c.Store.Release(root, store.Copy))
}

func (c copyStore) Evict(root cid.Cid) error { return ignoreAbsent(c.Store.Evict(root)) }

func (c copyStore) Save(values map[string][]byte) error {
	var rows []store.Row
	for key, value := range values {
		rows = append(rows, store.Row{Key: []byte(key), Value: value})
	}
	return c.Store.Table(copiesTable).Write(rows...)
}

func ignoreAbsent(err error) error {
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}

// Remove withdraws a file that this peer published, and deletes it here. It
// returns how many holders have yet to hear of it.
func (s *Service) Remove(ctx context.Context, root cid.Cid) (unaware int, err error) {
	unaware, err = s.Copies.Withdraw(ctx, root)
	if errors.Is(err, copies.ErrNotPublished) {
		switch file, held := s.Store.File(root); {
		case !held:
			return 0, fmt.Errorf("%w: this peer has not published %s, and only its publisher can remove it", ErrNotFound, root)
		case file.Kind == store.Pinned:
			return 0, fmt.Errorf("%s is %w, and only its publisher can remove it; unpin lets it go here", root, err)
		}
		return 0, fmt.Errorf("%s is %w, and only its publisher can remove it", root, err)
	}
	if err != nil {
		return unaware, err
	}
	return unaware, s.Drop(root)
}

// Release is [Service.Remove] for content that this peer knows to be its own. If no
// holder that answers has the manifest, it signs a withdrawal for those that return.
func (s *Service) Release(ctx context.Context, root cid.Cid) (unaware int, err error) {
	unaware, err = s.Copies.Withdraw(ctx, root)
	if errors.Is(err, copies.ErrNotPublished) {
		err = s.Copies.Declare(root, 0)
	}
	if err != nil {
		return unaware, err
	}
	return unaware, s.Drop(root)
}

// Drop unpins a file that was withdrawn, and deletes it unless it is a copy for another publisher.
func (s *Service) Drop(root cid.Cid) error {
	if err := ignoreAbsent(s.Store.Release(root, store.Pinned)); err != nil {
		return err
	}
	if err := ignoreAbsent(s.Store.Evict(root)); err != nil {
		return err
	}
	s.Log.Info("removed", "cid", root)
	return nil
}

// Leave hands over the copies, and every pinned file that no other peer keeps.
func (s *Service) Leave(ctx context.Context, progress func(done, total int)) (copies.Departure, error) {
	s.Copies.SetDeparting(true)
	for _, f := range s.Store.Files() {
		if f.Kind != store.Pinned || s.Copies.Counts(f.Root) || s.Copies.KeptElsewhere(ctx, f.Root) {
			continue
		}
		wanted := max(s.Copies.Standing(f.Root, s.Host.ID()).Wanted, 1)
		if _, err := s.Copies.Publish(ctx, f.Root, wanted); err != nil {
			s.Copies.SetDeparting(false)
			return copies.Departure{}, err
		}
	}
	return s.Copies.Leave(ctx, progress)
}
