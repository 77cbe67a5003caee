// Package overlay runs gossip and walk between real peers. It gives them their
// world (libp2p streams, the wall clock, one call at a time), and forms and
// mends the set of neighbours.
package overlay

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"peerd/node/internal/metrics"
	"peerd/node/internal/p2p"
	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

// Store is the storage that the protocols see.
type Store interface {
	gossip.Store
	walk.Store
}

// Config connects an [Overlay] to the rest of its peer.
type Config struct {
	Host  *p2p.Host
	Store Store
	// Degree is how many links the peer picks by itself.
	Degree int
	// Fixed lists the neighbours that the operator named.
	Fixed []peer.ID
	// Misbehaved is told of a peer that broke the protocol.
	Misbehaved func(who peer.ID, cause error)
	// Decided is told of each replication decision. It must not call the overlay, and may be nil.
	Decided func(protocol.Key, wire.Decision)
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// Overlay is a peer's place among its neighbours. It is safe for concurrent use.
type Overlay struct {
	cfg      Config
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup // every goroutine that touches a stream
	sampling *semaphore.Weighted
	wake     chan struct{} // tells upkeep to look at the links

	stopLinks, stopDirect func() // end the handlers of streams

	// mu is held for every call into the protocols, and guards the rest.
	mu     sync.Mutex
	gossip *gossip.Gossip
	walk   *walk.Walk
	links  map[peer.ID]*link
	direct map[peer.ID]outbox // to peers that are not neighbours
	lost   map[peer.ID]time.Time
}

// New returns an overlay that accepts links, and needs [Overlay.Set] before it
// gets any. [Overlay.Run] makes its own.
func New(cfg Config) *Overlay {
	o := &Overlay{
		cfg: cfg, sampling: semaphore.NewWeighted(maxSampling), wake: make(chan struct{}, 1),
		links: map[peer.ID]*link{}, direct: map[peer.ID]outbox{}, lost: map[peer.ID]time.Time{},
	}
	o.ctx, o.cancel = context.WithCancel(context.Background())
	env := protocol.Env{
		Self: protocol.PeerID(cfg.Host.ID()), Net: world{o}, Clock: world{o},
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
	o.gossip = gossip.New(env, cfg.Store)
	o.walk = walk.New(walk.Config{
		Env: env, Gossip: o.gossip, Store: cfg.Store,
		Addrs: o.addrs, Sample: o.sample,
		Decided: func(key protocol.Key, d wire.Decision) {
			if cfg.Metrics.Decisions.WithLabelValues(DecisionName(d)).Inc(); cfg.Decided != nil {
				cfg.Decided(key, d)
			}
		},
	})
	o.stopLinks = cfg.Host.Handle(wire.LinkProtocol, o.accept)
	o.stopDirect = cfg.Host.Handle(wire.MessageProtocol, o.receiveDirect)
	return o
}

// DecisionName is a decision's word in metrics and traces.
func DecisionName(d wire.Decision) string {
	return strings.ToLower(strings.TrimPrefix(d.String(), "DECISION_"))
}

// Close ends all links. Nothing calls into the protocols afterwards.
func (o *Overlay) Close() {
	o.mu.Lock()
	o.cancel()
	o.mu.Unlock()
	o.stopLinks()
	o.stopDirect()
	o.running.Wait()
}

// locked runs f as the protocols' one caller, unless the overlay is closed.
func (o *Overlay) locked(f func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.ctx.Err() == nil {
		f()
	}
}

func (o *Overlay) addrs() (raw [][]byte) {
	for _, addr := range o.cfg.Host.Info(o.cfg.Host.ID()).Addrs {
		raw = append(raw, addr.Bytes())
	}
	return raw
}

// Neighbour is a neighbour and what it last told.
type Neighbour struct {
	ID peer.ID
	policy.Peer
	Fixed bool
	RTT   time.Duration
}

// Neighbours lists the neighbours, oldest first.
func (o *Overlay) Neighbours() (list []Neighbour) {
	o.locked(func() {
		ids, loads := o.gossip.Neighbours()
		for i, id := range ids {
			l := o.links[peer.ID(id)]
			list = append(list, Neighbour{ID: l.peer, Peer: loads[i], Fixed: l.fixed, RTT: l.rtt})
		}
	})
	return list
}

// Set replaces the settings of the walk protocol.
func (o *Overlay) Set(s walk.Settings) { o.locked(func() { o.walk.Set(s) }) }

// Tell lets f tell gossip of a change in this peer.
func (o *Overlay) Tell(f func(*gossip.Gossip)) { o.locked(func() { f(o.gossip) }) }
