// Package overlay forms and repairs a peer's set of neighbours, and runs gossip
// and walk among them, inside the loop.
//
// Two peers are either no neighbours, or have exactly one link, which a Hello and
// its Welcome open. Gossip knows a peer for a neighbour exactly while that link is
// up. A lost link is tried again for a day, or else the two sides of a partition
// would each fill their degree, and stay apart for good.
package overlay

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/loop"
	"peerd/node/internal/metrics"
	"peerd/node/internal/p2p"
	"peerd/node/internal/transport"
	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

const (
	// maxSampling bounds the DHT look-ups for random peers that run at once.
	maxSampling = 16
	// networkTimeout bounds such a look-up, the opening of a link, and its pings.
	networkTimeout = 5 * time.Second
)

// Store is the storage that the protocols see.
type Store interface {
	gossip.Store
	walk.Store
}

// Config connects an [Overlay] to the rest of its peer.
type Config struct {
	Host      *p2p.Host
	Loop      *loop.Loop
	Transport *transport.Transport
	Store     Store
	// Degree is how many links the peer picks by itself.
	Degree int
	// Fixed lists the neighbours that the operator named.
	Fixed []peer.ID
	// Misbehaved is told of a peer that broke the protocol.
	Misbehaved func(who peer.ID, cause error)
	// Decided is told of each replication decision, inside the loop. It may be nil.
	Decided func(protocol.Key, wire.Decision)
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// Overlay is a peer's place among its neighbours. Its methods enter the loop, so
// they are called outside it, unless they say otherwise.
type Overlay struct {
	cfg         Config
	env         protocol.Env
	ctx         context.Context
	cancel      context.CancelFunc
	running     sync.WaitGroup
	stopHandler func()

	// The rest is used inside the loop.
	gossip   *gossip.Gossip
	walk     *walk.Walk
	links    map[peer.ID]*link
	sampling int
	upkeep   upkeep
}

// New returns an overlay that accepts links, and needs [Overlay.Set] before it
// gets any. [Overlay.Run] makes its own.
func New(cfg Config) *Overlay {
	o := &Overlay{
		cfg: cfg, env: cfg.Transport.Env(), links: map[peer.ID]*link{},
		upkeep: upkeep{attempts: map[peer.ID]*attempt{}, lost: map[peer.ID]time.Time{}},
	}
	o.ctx, o.cancel = context.WithCancel(context.Background())
	o.env.Net = pingedLinks{cfg.Transport, o.links}
	cfg.Loop.Do(func() {
		o.gossip = gossip.New(o.env, cfg.Store)
		o.walk = walk.New(walk.Config{
			Env: o.env, Gossip: o.gossip, Store: cfg.Store, Addrs: cfg.Transport.Addrs, Sample: o.sample, Decided: o.decided,
		})
	})
	cfg.Transport.Attach(transport.Receiver{Handle: o.gossip.Handle})
	cfg.Transport.Attach(transport.Receiver{Handle: o.walk.Handle})
	o.stopHandler = cfg.Host.Handle(wire.LinkProtocol, o.accept)
	return o
}

// Close ends all links, and waits for their goroutines. The loop must have been closed.
func (o *Overlay) Close() {
	o.cancel()
	o.stopHandler()
	o.running.Wait()
}

// DecisionName is a decision's word in metrics and traces.
func DecisionName(d wire.Decision) string {
	return strings.ToLower(strings.TrimPrefix(d.String(), "DECISION_"))
}

func (o *Overlay) decided(key protocol.Key, d wire.Decision) {
	o.cfg.Metrics.Decisions.WithLabelValues(DecisionName(d)).Inc()
	if o.cfg.Decided != nil {
		o.cfg.Decided(key, d)
	}
}

// sample draws a peer from the whole network: one of the closest to a random
// key. Any of them will do, which evens out the gaps between IDs.
func (o *Overlay) sample(found func(protocol.PeerID)) {
	if o.sampling >= maxSampling {
		return
	}
	o.sampling++
	o.running.Go(func() {
		ctx, cancel := context.WithTimeout(o.ctx, networkTimeout)
		defer cancel()
		closest, _ := o.cfg.Host.DHT.GetClosestPeers(ctx, rand.Text()) // a look-up that was cut short has some too
		o.cfg.Loop.Do(func() {
			o.sampling--
			if len(closest) > 0 {
				found(protocol.PeerID(closest[o.env.Rand.IntN(len(closest))]))
			}
		})
	})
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
	o.cfg.Loop.Do(func() {
		ids, loads := o.gossip.Neighbours()
		for i, id := range ids {
			l := o.links[peer.ID(id)]
			list = append(list, Neighbour{ID: l.peer, Peer: loads[i], Fixed: l.fixed, RTT: l.rtt})
		}
	})
	return list
}

// Set replaces the settings of the walk protocol.
func (o *Overlay) Set(s walk.Settings) { o.cfg.Loop.Do(func() { o.walk.Set(s) }) }

// Tell lets f tell gossip of a change in this peer.
func (o *Overlay) Tell(f func(*gossip.Gossip)) { o.cfg.Loop.Do(func() { f(o.gossip) }) }

// TellSoon is [Overlay.Tell] without the wait, so it may be called from anywhere.
func (o *Overlay) TellSoon(f func(*gossip.Gossip)) { o.cfg.Loop.Post(func() { f(o.gossip) }) }

// Loop returns the loop that the overlay runs in.
func (o *Overlay) Loop() *loop.Loop { return o.cfg.Loop }

// Env returns the world of gossip and walk, whose round trips are the links'.
func (o *Overlay) Env() protocol.Env { return o.env }

// Gossip returns the gossip protocol, for use inside the loop.
func (o *Overlay) Gossip() *gossip.Gossip { return o.gossip }

// Walk returns the walk protocol, for use inside the loop.
func (o *Overlay) Walk() *walk.Walk { return o.walk }
