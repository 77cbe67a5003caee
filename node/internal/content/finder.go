package content

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"peerd/node/internal/overlay"
	"peerd/protocol"
	"peerd/protocol/transfer"
	"peerd/protocol/walk"
)

const (
	// dhtAfter is the walkers' head start.
	dhtAfter   = 400 * time.Millisecond
	dhtTimeout = 10 * time.Second
	// hitWait is how long the holders found wait for the hit, which may bring
	// the file itself.
	hitWait = 2500 * time.Millisecond
	// Searches are repeated at intervals that double from firstRepeat to lastRepeat.
	firstRepeat = time.Second
	lastRepeat  = 4 * time.Second
	// manySourcesFrom is the size from which the DHT is asked for more holders
	// even though the walkers found one.
	manySourcesFrom = 4 << 20
)

// finder supplies one download with holders: by walkers first, then from the DHT.
type finder struct {
	*Service
	root    cid.Cid
	session *transfer.Session
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	parent    *finder     // if this one seeks a folder that the parent's file lies in
	inFolders atomic.Bool // such finders are at work

	// These belong to the download's goroutine.
	next     time.Time
	interval time.Duration
	round    *round // the latest, or nil

	mu        sync.Mutex
	locate    bool // later walks make no replicas
	foundBy   string
	winner    protocol.PeerID
	trail     []walk.Step
	inDHT     bool // a look-up is under way
	dhtAnswer bool // one has run to its end
}

func (s *Service) newFinder(ctx context.Context, root cid.Cid, session *transfer.Session, locate bool) *finder {
	f := &finder{Service: s, root: root, session: session, locate: locate, interval: firstRepeat}
	f.ctx, f.cancel = context.WithCancel(ctx)
	return f
}

func (f *finder) close() {
	f.round.end()
	f.cancel()
	f.running.Wait()
}

// round is one search. Its callbacks hand over through channels, since they
// run inside the overlay.
type round struct {
	search   *overlay.Search
	cancel   context.CancelFunc
	found    chan walk.Holder
	hit      chan hit
	holdBack atomic.Bool // the holders that it finds wait for the hit
}

func (r *round) end() {
	if r != nil {
		r.search.Cancel()
		r.cancel()
	}
}

// abandon ends the round unless its hit is due, and reports whether it did.
func (r *round) abandon() bool {
	if r != nil && r.holdBack.Load() && !r.search.CancelUnanswered() {
		return false
	}
	r.end()
	return true
}

type hit struct {
	file  walk.File
	trail []walk.Step
}

// search starts a round unless the last one is recent, or waits for its hit.
func (f *finder) search() {
	if time.Now().Before(f.next) || !f.round.abandon() {
		return
	}
	if f.Host.DHT.RoutingTable().Size() == 0 && len(f.Overlay.Neighbours()) == 0 {
		f.next = time.Now().Add(tick) // this round will be in vain, and the peer may be about to join
	} else {
		f.next, f.interval = time.Now().Add(f.interval), min(2*f.interval, lastRepeat)
	}
	f.mu.Lock()
	locate := f.locate
	f.mu.Unlock()

	ctx, cancel := context.WithCancel(f.ctx)
	r := &round{cancel: cancel, found: make(chan walk.Holder, 16), hit: make(chan hit, 1)}
	r.holdBack.Store(!locate)
	r.search = f.Overlay.Search(walk.Request{
		Key: keyOf(f.root), Locate: locate,
		Found: func(h walk.Holder, _ int) { offer(r.found, h) },
		Hit:   func(file walk.File, trail []walk.Step) { offer(r.hit, hit{file, trail}) },
	})
	f.round = r
	f.running.Go(func() { f.follow(ctx, r) })
}

func offer[T any](ch chan<- T, v T) {
	select {
	case ch <- v:
	default:
	}
}

// follow acts on a round's news until ctx ends.
func (f *finder) follow(ctx context.Context, r *round) {
	defer r.holdBack.Store(false)
	dhtDue := time.After(dhtAfter)
	if len(f.Overlay.Neighbours()) == 0 {
		dhtDue = time.After(0)
	}
	var waiting []walk.Holder // found, and held back for the hit
	var hitDue <-chan time.Time
	release := func() {
		for _, h := range waiting {
			f.use(h, nil)
		}
		waiting = nil
		r.holdBack.Store(false)
	}
	for {
		select {
		case h := <-r.found:
			if waiting = append(waiting, h); !r.holdBack.Load() {
				release()
			} else if hitDue == nil {
				hitDue, dhtDue = time.After(hitWait), time.After(hitWait)
			}
		case h := <-r.hit:
			if f.take(h) {
				return
			}
			if release(); h.file.Size >= manySourcesFrom {
				f.askDHT()
			}
		case <-hitDue:
			release()
		case <-dhtDue:
			f.askDHT()
			f.seekFolders()
		case <-ctx.Done():
			return
		}
	}
}

// take uses a hit, and reports whether it brought the whole file.
func (f *finder) take(h hit) bool {
	if h.file.Content != nil {
		f.note("walk", h.file.Holder, h.trail)
		if f.session.Deliver(h.file.Holder.ID, f.root, h.file.Content) {
			f.Metrics.TransferBytes.WithLabelValues("received").Add(float64(len(h.file.Content)))
			return true
		}
	}
	f.use(h.file.Holder, h.trail)
	return false
}

func (f *finder) use(h walk.Holder, trail []walk.Step) {
	f.note("walk", h, trail)
	f.Host.Learn(peer.ID(h.ID), h.Addrs)
	f.session.Add(transfer.Holder{ID: h.ID, Via: h.Via})
}

// note records how the file was found. The first holder counts, except that
// walkers outrank a provider record that has yielded nothing yet.
func (f *finder) note(by string, h walk.Holder, trail []walk.Step) {
	if f.parent != nil {
		f = f.parent
	}
	idle := f.session.State().Progress.IsZero()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.foundBy != "" && (f.foundBy != "dht" || !idle) {
		return
	}
	if f.foundBy = by; by == "walk" {
		f.winner, f.trail, f.locate = h.ID, trail, true
		for _, id := range h.Via[min(len(trail), len(h.Via)):] { // without a hit, nobody decided
			f.trail = append(f.trail, walk.Step{Peer: id})
		}
	}
}

func (f *finder) describe(r *Result) {
	f.mu.Lock()
	defer f.mu.Unlock()
	r.FoundBy, r.Holder, r.Trail = f.foundBy, f.winner, f.trail
}

// askDHT tries every provider side by side, since the records of dead peers
// last for two days.
func (f *finder) askDHT() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.inDHT || !f.DHTFallback.Load() {
		return
	}
	f.inDHT = true
	f.running.Go(func() {
		ctx, cancel := context.WithTimeout(f.ctx, dhtTimeout)
		defer cancel()
		for provider := range f.Host.DHT.FindProvidersAsync(ctx, f.root, 0) {
			if provider.ID != f.Host.ID() {
				f.Host.Peerstore().AddAddrs(provider.ID, provider.Addrs, peerstore.TempAddrTTL)
				f.note("dht", walk.Holder{}, nil)
				f.session.Add(transfer.Holder{ID: protocol.PeerID(provider.ID)})
			}
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		f.inDHT, f.dhtAnswer = false, true
	})
}

// askedDHT reports whether the DHT has said all that it knows.
func (f *finder) askedDHT() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.dhtAnswer && !f.inDHT
}
