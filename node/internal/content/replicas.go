package content

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/gossip"
	"peerd/protocol/transfer"
	"peerd/protocol/walk"
	"peerd/store"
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

// Replicas fetches the files that pass through this peer and that its policy
// wants to keep. It is safe for concurrent use.
type Replicas struct {
	service *Service
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	pulls   chan struct{} // has a place for each fetch

	mu     sync.Mutex // guards the rest
	taking map[cid.Cid]bool
	failed map[cid.Cid]time.Time
	// The disk had no room for refusedSize bytes at refusedAt.
	refusedSize int64
	refusedAt   time.Time
}

// NewReplicas begins to take replicas. The result must be closed.
func NewReplicas(s *Service) *Replicas {
	r := &Replicas{service: s, pulls: make(chan struct{}, maxPulls), taking: map[cid.Cid]bool{}, failed: map[cid.Cid]time.Time{}}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Close gives up the replicas under way, and waits for that.
func (r *Replicas) Close() {
	r.mu.Lock()
	r.cancel() // with mu held, so that Keep starts none during the wait
	r.mu.Unlock()
	r.running.Wait()
}

// UnderWay counts the replicas that are accepted and not yet stored.
func (r *Replicas) UnderWay() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.taking)
}

// Keep implements [walk.Store]. It runs inside the loop, so it goes by the quota
// and by what the disk said last.
func (r *Replicas) Keep(file walk.File) bool {
	root := rootOf(file.Key)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.taking[root] {
		return true
	}
	hasRoom := r.ctx.Err() == nil && len(r.taking) < maxReplicas
	diskFull := file.Size >= r.refusedSize && time.Since(r.refusedAt) < diskFullFor
	failedLately := time.Since(r.failed[root]) < retryReplicaAfter
	if !root.Defined() || !hasRoom {
		return false
	}
	if diskFull || failedLately {
		return false
	}
	w, err := r.service.cfg.Store.Reserve(root, file.Size, store.Cache)
	if err != nil {
		return false
	}
	r.taking[root] = true
	r.running.Go(func() { r.finish(root, errors.Join(r.pull(root, file, w), w.Discard())) })
	return true
}

func (r *Replicas) finish(root cid.Cid, err error) {
	s := r.service
	s.cfg.Overlay.Tell((*gossip.Gossip).Changed)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.taking, root)
	if err == nil {
		s.cfg.Metrics.Replicas.WithLabelValues("stored").Inc()
		s.cfg.Log.Debug("took a replica", "cid", root)
		return
	}
	s.cfg.Metrics.Replicas.WithLabelValues("failed").Inc()
	s.cfg.Log.Debug("gave up a replica", "cid", root, "error", err)
	if len(r.failed) >= maxReplicas {
		clear(r.failed)
	}
	r.failed[root] = time.Now()
}

func (r *Replicas) pull(root cid.Cid, file walk.File, w *store.Writer) error {
	s, ctx := r.service, r.ctx
	if err := s.cfg.Store.CheckDisk(file.Size); err != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.refusedSize, r.refusedAt = file.Size, time.Now()
		return err
	}
	top, err := transfer.Verify(root, file.Content)
	if err != nil { // it did not ride inside the hit
		select {
		case r.pulls <- struct{}{}:
			defer func() { <-r.pulls }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	f := s.newFetcher(ctx, root, fetchOptions{background: true})
	defer f.close()
	if top == nil {
		s.cfg.Host.Learn(peer.ID(file.Holder.ID), file.Holder.Addrs)
		f.session.Add(transfer.Holder{ID: file.Holder.ID, Via: file.Holder.Via})
	}
	return f.store(ctx, top, file.Size, w)
}
