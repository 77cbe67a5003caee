package p2p

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

const (
	announceTimeout = 20 * time.Second
	announcers      = 4
	// announceEvery is well within the 48 hours that a provider record lasts.
	announceEvery = 12 * time.Hour
	// After its first sweepBurst files a sweep announces sweepRate a second, so
	// that a large store does not take up the whole network at every start.
	sweepBurst = 1000
	sweepRate  = 100
	// growthCheck is how long after a change the DHT's size is compared with the last
	// sweep's, so that peers who join together cause one sweep.
	growthCheck = 2 * time.Second
	// In a DHT table of more than largeTable peers, a file that can wait is
	// announced once it has been held for lateAfter, and only one in that time:
	// its look-up makes new connections, and costs what minutes of idling do.
	largeTable = 3 * bucketSize
	lateAfter  = 10 * time.Minute
)

// Providers keeps provider records in the DHT for the files that a peer holds.
type Providers struct {
	tableSize func() int
	provide   func(context.Context, cid.Cid) error
	roots     func() []cid.Cid
	canWait   func(cid.Cid) bool
	resized   chan struct{} // the table has gained or lost a peer

	mu      sync.Mutex
	queue   []cid.Cid // the newest last, and served first
	pending map[cid.Cid]chan struct{}
	wake    chan struct{}
	late    map[cid.Cid]time.Time // since when each has waited
}

// NewProviders returns providers for the files that roots lists. canWait
// reports whether one is a small replica. Call it before the host has a connection.
func NewProviders(h *Host, roots func() []cid.Cid, canWait func(cid.Cid) bool) *Providers {
	provide := func(ctx context.Context, root cid.Cid) error { return h.DHT.Provide(ctx, root, true) }
	table := h.DHT.RoutingTable()
	p := newProviders(table.Size, provide, roots, canWait)
	added, removed := table.PeerAdded, table.PeerRemoved // the DHT's own
	table.PeerAdded = func(id peer.ID) {
		added(id)
		p.noteResized()
	}
	table.PeerRemoved = func(id peer.ID) {
		removed(id)
		p.noteResized()
	}
	return p
}

// noteResized never blocks, since the table calls it with its lock held.
func (p *Providers) noteResized() {
	select {
	case p.resized <- struct{}{}:
	default:
	}
}

func newProviders(tableSize func() int, provide func(context.Context, cid.Cid) error, roots func() []cid.Cid, canWait func(cid.Cid) bool) *Providers {
	return &Providers{
		tableSize: tableSize, provide: provide, roots: roots, canWait: canWait, resized: make(chan struct{}, 1),
		pending: map[cid.Cid]chan struct{}{}, wake: make(chan struct{}, announcers), late: map[cid.Cid]time.Time{},
	}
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

// Held queues a file, unless it is put off.
func (p *Providers) Held(root cid.Cid) {
	if !p.putOff(root) {
		p.Announce(root)
	}
}

// putOff has a small replica in a large network wait. Walkers find that, and
// its record costs far more than it did, so it waits to see whether the replica stays.
func (p *Providers) putOff(root cid.Cid) bool {
	if p.tableSize() <= largeTable || !p.canWait(root) {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, waiting := p.late[root]; !waiting {
		p.late[root] = time.Now()
	}
	return true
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

// Run announces until ctx ends. It sweeps all files once it knows a peer, twice
// a day, and when the DHT has doubled, since other peers are then closest to the keys.
func (p *Providers) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	for range announcers {
		workers.Go(func() { p.work(ctx) })
	}
	due := make(chan struct{}, 1)
	workers.Go(func() { p.sweep(ctx, due) })
	var sweptAt time.Time
	late := time.NewTicker(lateAfter)
	defer late.Stop()
	for sweptSize := 0; ; {
		size := p.tableSize()
		if size > 2*sweptSize || size > 0 && time.Since(sweptAt) > announceEvery {
			sweptAt, sweptSize = time.Now(), size
			select {
			case due <- struct{}{}:
			default:
			}
		}
		sweptSize = min(sweptSize, size)
		select {
		case <-ctx.Done():
			return
		case now := <-late.C:
			if root, ok := p.overdue(now); ok {
				p.Announce(root)
			}
		case <-p.resized:
			select {
			case <-ctx.Done():
				return
			case <-time.After(growthCheck):
			}
		}
	}
}

// sweep goes through all files whenever that is due, and starts over if it is
// due again. It keeps only as many in the queue as there are workers.
func (p *Providers) sweep(ctx context.Context, due <-chan struct{}) {
	pace := rate.NewLimiter(sweepRate, sweepBurst)
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
		}
		var queued []<-chan struct{}
		for roots := p.roots(); len(roots) > 0 && len(due) == 0 && ctx.Err() == nil; roots = roots[1:] {
			if p.putOff(roots[0]) || pace.Wait(ctx) != nil {
				continue
			}
			queued = append(queued, p.Announce(roots[0]))
			if len(queued) == announcers {
				select {
				case <-queued[0]:
				case <-ctx.Done():
				}
				queued = queued[1:]
			}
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
		// Even if this fails the peer answers for the file itself, and the next sweep tries again.
		_ = p.provide(attempt, root)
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
