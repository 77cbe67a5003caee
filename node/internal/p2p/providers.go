package p2p

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
)

const (
	announceTimeout = 20 * time.Second
	announcers      = 4
	// announceEvery is well within the 48 hours that a provider record lasts.
	announceEvery = 12 * time.Hour
	// growthCheck is how often the DHT's size is compared with the last sweep's.
	growthCheck = 2 * time.Second
	// In a DHT table of more than largeTable peers, a file that can wait is
	// announced once it has been held for lateAfter, and only one in that time:
	// its look-up makes new connections, and costs what minutes of idling do.
	largeTable = 3 * bucketSize
	lateAfter  = 10 * time.Minute
)

// Providers keeps provider records in the DHT for the files that a peer holds.
type Providers struct {
	host  *Host
	roots func() []cid.Cid
	// CanWait reports whether a file is a small replica. Set it before use.
	CanWait func(cid.Cid) bool

	mu      sync.Mutex
	queue   []cid.Cid // the newest last, and served first
	pending map[cid.Cid]chan struct{}
	wake    chan struct{}
	late    map[cid.Cid]time.Time // since when each has waited
}

// NewProviders returns providers for the files that roots lists.
func NewProviders(h *Host, roots func() []cid.Cid) *Providers {
	return &Providers{host: h, roots: roots, pending: map[cid.Cid]chan struct{}{}, wake: make(chan struct{}, announcers), late: map[cid.Cid]time.Time{}}
}

// Announce queues a file. The channel closes when the attempt has ended.
func (p *Providers) Announce(root cid.Cid) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	done := p.pending[root]
	if done == nil {
		done = make(chan struct{})
		p.pending[root], p.queue = done, append(p.queue, root)
		delete(p.late, root)
	}
	select {
	case p.wake <- struct{}{}:
	default:
	}
	return done
}

// Held queues a file, unless it is a small replica in a large network. Walkers
// find that, and its record costs far more than it did, so it waits to see
// whether the replica stays.
func (p *Providers) Held(root cid.Cid) {
	if p.host.DHT.RoutingTable().Size() <= largeTable || !p.CanWait(root) {
		p.Announce(root)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, waiting := p.late[root]; !waiting {
		p.late[root] = time.Now()
	}
}

// Forget drops a file that is no longer held from those that wait.
func (p *Providers) Forget(root cid.Cid) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.late, root)
}

func (p *Providers) overdue(now time.Time) (cid.Cid, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for root, since := range p.late {
		if now.Sub(since) >= lateAfter {
			return root, true
		}
	}
	return cid.Undef, false
}

// Run announces until ctx ends. It sweeps all files at the start, twice a day,
// and when the DHT has doubled, since other peers are then closest to the keys.
func (p *Providers) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	for range announcers {
		workers.Go(func() { p.work(ctx) })
	}
	var sweptAt time.Time
	late := time.NewTicker(lateAfter)
	defer late.Stop()
	for sweptSize := -1; ; {
		size := p.host.DHT.RoutingTable().Size()
		if size > 2*sweptSize || time.Since(sweptAt) > announceEvery {
			sweptAt, sweptSize = time.Now(), size
			for _, root := range p.roots() {
				p.Held(root)
			}
		}
		sweptSize = min(sweptSize, size)
		var check <-chan time.Time
		if size <= largeTable { // a large one doubles slowly
			check = time.After(growthCheck)
		}
		select {
		case <-ctx.Done():
			return
		case now := <-late.C:
			if root, ok := p.overdue(now); ok {
				p.Announce(root)
			}
		case <-check:
		}
	}
}

func (p *Providers) work(ctx context.Context) {
	for ctx.Err() == nil {
		root, ok := p.next()
		if !ok {
			select {
			case <-ctx.Done():
			case <-p.wake:
			}
			continue
		}
		attempt, cancel := context.WithTimeout(ctx, announceTimeout)
		// Even if this fails the peer has the record itself, and the next sweep tries again.
		_ = p.host.DHT.Provide(attempt, root, true)
		cancel()
		p.mu.Lock()
		close(p.pending[root])
		delete(p.pending, root)
		p.mu.Unlock()
	}
}

func (p *Providers) next() (cid.Cid, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.queue) == 0 {
		return cid.Undef, false
	}
	root := p.queue[len(p.queue)-1]
	p.queue = p.queue[:len(p.queue)-1]
	return root, true
}
