package content

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/gossip"
	"peerd/protocol/transfer"
	"peerd/protocol/wire"
	"peerd/store"
)

const (
	// copiesTable names the store's table of holdings.
	copiesTable = "copies"
	// answerTimeout bounds a stream that asks about copies.
	answerTimeout = 20 * time.Second
)

// NameKeeper is what the copies need of the names. [copies.Config] describes its methods.
type NameKeeper interface {
	MergeNames(root cid.Cid, publisher peer.ID, heard []*wire.Record) []*wire.Record
	Recalled(root cid.Cid)
}

// OpenCopies sets [Service.Copies] from what the store remembers. The caller
// runs it, gives it streams through [Service.AnswerCopies], and closes it.
func (s *Service) OpenCopies() (err error) {
	cfg := copies.Config{
		Identity: s.Host.Peerstore().PrivKey(s.Host.ID()), Store: copyStore{s}, Net: copyNet{s}, Log: s.Log,
		Did: func(event string) { s.Metrics.Copies.WithLabelValues(event).Inc() }, Misbehaved: s.Misbehaved,
		// The names are opened side by side with the copies, so Keeper is read late.
		MergeNames: func(root cid.Cid, publisher peer.ID, heard []*wire.Record) []*wire.Record {
			return s.Keeper.MergeNames(root, publisher, heard)
		},
		Recalled: func(root cid.Cid) { s.Keeper.Recalled(root) },
	}
	cfg.Saved = func(restore func([]byte) error) (err error) {
		scanErr := s.Store.Table(copiesTable).Scan(nil, func(r store.Row) bool {
			err = restore(r.Value)
			return err == nil
		})
		return errors.Join(err, scanErr)
	}
	if s.Copies, err = copies.New(cfg); err != nil {
		return err
	}
	for _, root := range s.Store.Select(func(f store.File) bool { return f.Copy }) {
		if !s.Copies.Counts(root) { // a crash interrupted its release
			err = errors.Join(err, s.Store.Release(root, store.Copy))
		}
	}
	return err
}

// AnswerCopies serves one stream of [wire.CopiesProtocol].
func (s *Service) AnswerCopies(_ context.Context, stream network.Stream) {
	from, r := stream.Conn().RemotePeer(), bufio.NewReader(stream)
	_ = stream.SetDeadline(time.Now().Add(answerTimeout)) // the read reports a dead stream
	request := new(wire.CopyRequest)
	if err := wire.Read(r, request); err != nil {
		if errors.Is(err, wire.ErrMalformed) {
			s.Misbehaved(from, err)
		}
		return
	}
	if reply, err := s.Copies.Answer(from, request); err == nil && wire.Write(stream, reply) == nil {
		_, _ = r.Peek(1) // a reset before the other end's would overtake the answer
	}
}

// copyNet implements [copies.Network].
type copyNet struct{ *Service }

func (n copyNet) Ask(ctx context.Context, to peer.ID, request *wire.CopyRequest) (*wire.CopyReply, error) {
	stream, err := n.Host.Stream(ctx, to, wire.CopiesProtocol, true)
	if err != nil {
		return nil, err
	}
	defer p2p.Own(ctx, stream)()
	reply := new(wire.CopyReply)
	if err = wire.Write(stream, request); err == nil {
		err = wire.Read(bufio.NewReader(stream), reply)
	}
	if errors.Is(err, wire.ErrMalformed) {
		n.Misbehaved(to, err)
	}
	return reply, err
}

func (n copyNet) Peers() []peer.ID { return n.Host.Known() }

func (n copyNet) Suspects(ctx context.Context, root cid.Cid, found func(peer.ID)) {
	for _, neighbour := range n.Overlay.Neighbours() {
		found(neighbour.ID)
	}
	for provider := range n.Host.DHT.FindProvidersAsync(ctx, root, 0) {
		if provider.ID != n.Host.ID() {
			n.Host.Peerstore().AddAddrs(provider.ID, provider.Addrs, peerstore.TempAddrTTL)
			found(provider.ID)
		}
	}
}

// copyStore implements [copies.Store].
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

func (c copyStore) Take(ctx context.Context, root cid.Cid, size int64, from []peer.ID, urgent bool) (err error) {
	defer c.Overlay.Tell((*gossip.Gossip).Changed)
	if err := c.Store.Keep(root, store.Copy); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	w, err := c.Store.Download(root, size, store.Copy)
	if err != nil {
		return err
	}
	defer func() {
		if errors.Is(err, copies.ErrOversized) {
			err = errors.Join(err, w.Discard())
		}
		err = errors.Join(err, w.Close())
	}()
	f := c.newFetcher(ctx, root, fetchOptions{background: !urgent, partial: true})
	defer f.close()
	for _, id := range from {
		f.session.Add(transfer.Holder{ID: protocol.PeerID(id)})
	}
	return f.store(ctx, nil, size, w)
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
