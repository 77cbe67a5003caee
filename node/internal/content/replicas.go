package content

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/find"
	"peerd/protocol/gossip"
	"peerd/protocol/transfer"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
	"peerd/store"
	"peerd/store/dag"
)

const (
	// maxReplicas bounds the replicas accepted and not yet stored, and
	// maxPulls those of them that are being fetched.
	maxReplicas = 256
	maxPulls    = 4
	// retryReplicaAfter keeps a replica that failed from being fetched over and over.
	retryReplicaAfter = 5 * time.Minute
	// diskFullFor is how long the disk's refusal of one replica stands for others.
	diskFullFor = 10 * time.Second
)

// replicas are those under way. They need Service.mu.
type replicas struct {
	ctx     context.Context // nil unless replicas are being taken
	running sync.WaitGroup
	pulls   chan struct{}
	taking  map[cid.Cid]bool
	failed  map[cid.Cid]time.Time
	// The disk had no room for refusedSize bytes at refusedAt.
	refusedSize int64
	refusedAt   time.Time
}

func keyOf(root cid.Cid) protocol.Key { return protocol.Key(root.KeyString()) }

// rootOf returns an undefined CID for a key that cannot name a file.
func rootOf(key protocol.Key) cid.Cid {
	root, err := cid.Cast([]byte(key))
	if err != nil || root.Version() != 1 || dag.Check(root) != nil {
		return cid.Undef
	}
	return root
}

// Changed tells the neighbours and the DHT that a file came or went.
func (s *Service) Changed(root cid.Cid, held bool) {
	if !held {
		s.Overlay.TellSoon(func(g *gossip.Gossip) { g.Removed(keyOf(root)) })
		s.Providers.Forget(root)
		return
	}
	s.Overlay.TellSoon(func(g *gossip.Gossip) { g.Added(keyOf(root)) })
	s.Providers.Held(root)
}

// SmallReplica reports whether a file is only cache here, and too small for a
// download to ask the DHT for more sources.
func (s *Service) SmallReplica(root cid.Cid) bool {
	file, _ := s.Store.File(root) // the zero value is no cache
	return file.Kind == store.Cache && file.DAGSize < find.ManySourcesFrom
}

// Load implements [gossip.Store].
func (s *Service) Load() float64 { return s.Store.Load() }

// Keys implements [gossip.Store].
func (s *Service) Keys() (keys []protocol.Key) {
	for _, root := range s.Store.Roots() {
		keys = append(keys, keyOf(root))
	}
	return keys
}

// Holds implements [walk.Store].
func (s *Service) Holds(key protocol.Key) bool { return s.Provides(rootOf(key)) }

// Provides reports whether every block of a file can be had here.
func (s *Service) Provides(root cid.Cid) bool {
	file, held := s.Store.File(root)
	return held && !file.Damaged && !file.Unreadable
}

// Read implements [walk.Store], as disk work.
func (s *Service) Read(key protocol.Key) (size int64, content []byte, ok bool) {
	file, ok := s.Store.File(rootOf(key))
	if !ok || file.Damaged || file.Unreadable {
		return 0, nil, false
	}
	s.Store.Touch(file.Root)
	s.Metrics.ReadsServed.Inc()
	if file.DAGSize <= wire.MaxInlineBytes {
		if data, err := s.Store.Block(file.Root, []byte{}); err == nil && int64(len(data)) == file.DAGSize {
			content = data
			s.Metrics.TransferBytes.WithLabelValues("sent").Add(float64(len(data)))
		}
	}
	return file.DAGSize, content, true
}

// Keep implements [walk.Store]. It runs inside the loop, so it goes by the quota
// and by what the disk said last.
func (s *Service) Keep(file walk.File) bool {
	root := rootOf(file.Key)
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.replicas
	if r.taking[root] {
		return true
	}
	hasRoom := r.ctx != nil && len(r.taking) < maxReplicas
	diskFull := file.Size >= r.refusedSize && time.Since(r.refusedAt) < diskFullFor
	failedLately := time.Since(r.failed[root]) < retryReplicaAfter
	if !root.Defined() || !hasRoom {
		return false
	}
	if diskFull || failedLately {
		return false
	}
	w, err := s.Store.Reserve(root, file.Size, store.Cache)
	if err != nil {
		return false
	}
	r.taking[root] = true
	ctx := r.ctx
	r.running.Go(func() { s.finishReplica(root, errors.Join(s.pullReplica(ctx, root, file, w), w.Discard())) })
	return true
}

// StartReplicas lets the peer take replicas. The result ends them and waits.
func (s *Service) StartReplicas() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.replicas
	r.ctx, r.pulls, r.taking, r.failed = ctx, make(chan struct{}, maxPulls), map[cid.Cid]bool{}, map[cid.Cid]time.Time{}
	return func() {
		s.mu.Lock()
		r.ctx = nil
		s.mu.Unlock()
		cancel()
		r.running.Wait()
	}
}

func (s *Service) finishReplica(root cid.Cid, err error) {
	s.Overlay.Tell((*gossip.Gossip).Changed)
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.replicas
	delete(r.taking, root)
	if err == nil {
		s.Metrics.Replicas.WithLabelValues("stored").Inc()
		s.Log.Debug("took a replica", "cid", root)
		return
	}
	s.Metrics.Replicas.WithLabelValues("failed").Inc()
	s.Log.Debug("gave up a replica", "cid", root, "error", err)
	if len(r.failed) >= maxReplicas {
		clear(r.failed)
	}
	r.failed[root] = time.Now()
}

func (s *Service) pullReplica(ctx context.Context, root cid.Cid, file walk.File, w *store.Writer) error {
	if err := s.Store.CheckDisk(file.Size); err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.replicas.refusedSize, s.replicas.refusedAt = file.Size, time.Now()
		return err
	}
	top, err := transfer.Verify(root, file.Content)
	if err != nil { // it did not ride inside the hit
		select {
		case s.replicas.pulls <- struct{}{}:
			defer func() { <-s.replicas.pulls }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	f := s.newFetcher(ctx, root, fetchOptions{background: true})
	defer f.close()
	if top == nil {
		s.Host.Learn(peer.ID(file.Holder.ID), file.Holder.Addrs)
		f.session.Add(transfer.Holder{ID: file.Holder.ID, Via: file.Holder.Via})
	}
	return f.store(ctx, top, file.Size, w)
}
