package p2p

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"golang.org/x/sync/errgroup"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxRemembered is how many peers are kept for the next start.
	maxRemembered = 64
	dialTimeout   = 5 * time.Second
	parallelDials = 16
	// A peer with many connections looks only every calmRetry whether it has lost them all.
	calmRetry = 15 * time.Second
	// saveEvery, for each connected peer, paces the writes of the remembered
	// ones: the more there are, the less one more matters.
	saveEvery = 100 * time.Millisecond
)

// redial paces the dials of a peer that is alone. It stays short, since the others may be back at any moment.
var redial = protocol.Backoff{First: 200 * time.Millisecond, Max: 3 * time.Second}

// Contacts gets a peer into its network and back into it: through the seeds
// that it was given, and the peers that it has met.
type Contacts struct {
	host  *Host
	log   *slog.Logger
	seeds []peer.AddrInfo
	// ownSeeds are the seeds with this peer's own ID: itself, or its twin.
	ownSeeds []peer.AddrInfo
	save     func([]peer.AddrInfo) error

	identified event.Subscription
	stopTwins  func()

	mu         sync.Mutex
	remembered []peer.AddrInfo
	reached    map[peer.ID]bool // the seeds that answered since the start
	met        bool             // any peer did
	problem    string
}

// NewContacts returns contacts that call save whenever there is more to
// remember. Call it before the host listens, so that no peer goes unnoticed.
func NewContacts(h *Host, seeds, remembered []peer.AddrInfo, save func([]peer.AddrInfo) error, log *slog.Logger) (*Contacts, error) {
	identified, err := h.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted), eventbus.BufSize(256))
	if err != nil {
		return nil, err
	}
	ownSeeds := slices.DeleteFunc(slices.Clone(seeds), func(p peer.AddrInfo) bool { return p.ID != h.ID() })
	seeds = slices.DeleteFunc(slices.Clone(seeds), func(p peer.AddrInfo) bool { return p.ID == h.ID() })
	for _, p := range seeds {
		h.Peerstore().AddAddrs(p.ID, p.Addrs, peerstore.PermanentAddrTTL)
	}
	return &Contacts{
		host: h, log: log, seeds: seeds, ownSeeds: ownSeeds, save: save, identified: identified,
		stopTwins:  h.Handle(wire.TwinProtocol, h.answerTwin),
		remembered: slices.Clone(remembered), reached: map[peer.ID]bool{},
	}, nil
}

// Close stops watching for peers.
func (c *Contacts) Close() error {
	c.stopTwins()
	return c.identified.Close()
}

// Joining reports whether the peer was given seeds and has yet to meet anyone.
func (c *Contacts) Joining() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.seeds) > 0 && !c.met
}

// Problem says what is wrong between the peer and its network, and what to do:
// another peer has its identity, or it is alone though it has tried not to be.
func (c *Contacts) Problem() string {
	if problem := c.host.twins.problem(time.Now()); problem != "" {
		return problem
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.problem
}

// Run works until ctx ends. It tells met of each new connection.
func (c *Contacts) Run(ctx context.Context, met func(peer.ID)) {
	var dialling sync.WaitGroup
	defer dialling.Wait()
	dialling.Go(func() { c.keepDialling(ctx) })
	dialling.Go(func() { c.watchTwins(ctx) })

	var due <-chan time.Time
	for {
		select {
		case e := <-c.identified.Out():
			identified := e.(event.EvtPeerIdentificationCompleted)
			c.host.suspectTwins(identified.Peer)
			met(identified.Peer)
			if c.remember(identified) && due == nil {
				due = time.After(saveEvery * time.Duration(1+len(c.host.Network().Peers())))
			}
		case <-due:
			due = nil
			c.flush()
		case <-ctx.Done():
			if due != nil {
				c.flush()
			}
			return
		}
	}
}

func (c *Contacts) flush() {
	c.mu.Lock()
	peers := slices.Clone(c.remembered)
	c.mu.Unlock()
	if err := c.save(peers); err != nil {
		c.log.Warn("could not remember the network's peers", "error", err)
	}
}

// remember reports whether it learnt anything. When the list is full, a
// newcomer takes the place of a peer that is not connected.
func (c *Contacts) remember(e event.EvtPeerIdentificationCompleted) bool {
	if !slices.Contains(e.Protocols, wire.LinkProtocol) {
		return false
	}
	info := c.host.Info(e.Peer)
	c.mu.Lock()
	defer c.mu.Unlock()
	first := !c.met
	if first {
		c.log.Info("connected to the network", "peer", e.Peer)
		c.host.Explore()
	}
	c.met, c.problem = true, ""
	i := slices.IndexFunc(c.remembered, func(p peer.AddrInfo) bool { return p.ID == e.Peer })
	unchanged := i >= 0 && c.remembered[i].String() == info.String()
	if unchanged || len(info.Addrs) == 0 {
		return first
	}
	if i < 0 && len(c.remembered) >= maxRemembered {
		i = slices.IndexFunc(c.remembered, func(p peer.AddrInfo) bool { return !c.host.Connected(p.ID) })
		if i < 0 {
			return false
		}
	}
	if i >= 0 {
		c.remembered = slices.Delete(c.remembered, i, i+1)
	}
	c.remembered = append(c.remembered, info)
	return true
}

func (c *Contacts) keepDialling(ctx context.Context) {
	var wait time.Duration
	for {
		due := c.due(wait == 0)
		c.dialAll(ctx, due)
		wait = redial.Next(wait)
		if len(due) == 0 && len(c.host.Network().Peers()) >= fewConnections/2 {
			wait = calmRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// due lists every seed that has not answered yet, since it may hold a part of
// the network that the others do not know, and everyone while the peer is alone.
func (c *Contacts) due(first bool) []peer.AddrInfo {
	alone := first || len(c.host.Network().Peers()) == 0
	c.mu.Lock()
	defer c.mu.Unlock()
	var due []peer.AddrInfo
	for _, p := range c.seeds {
		if alone || !c.reached[p.ID] {
			due = append(due, p)
		}
	}
	if alone {
		due = append(due, c.remembered...)
	}
	return due
}

func (c *Contacts) dialAll(ctx context.Context, peers []peer.AddrInfo) {
	errs := make([]error, len(peers))
	var dials errgroup.Group
	dials.SetLimit(parallelDials)
	for i, p := range peers {
		dials.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, dialTimeout)
			defer cancel()
			known := c.host.Connected(p.ID)
			errs[i] = c.host.connect(ctx, p)
			if errs[i] == nil && !known {
				c.host.Explore()
			}
			return nil
		})
	}
	_ = dials.Wait() // the errors are in errs
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, p := range peers {
		if errs[i] == nil {
			c.reached[p.ID] = true
		}
	}
	if err := errors.Join(errs...); err != nil && ctx.Err() == nil && len(c.host.Network().Peers()) == 0 {
		if problem := explain(err, peers, c.host.filter); problem != c.problem {
			c.problem = problem
			c.log.Warn(problem)
			c.log.Debug("dials failed", "error", err)
		}
	}
}

// explain names the likely cause. With the wrong key, or none, the first thing
// to fail is the choice of a security protocol.
func explain(err error, peers []peer.AddrInfo, filter addrFilter) string {
	switch message := err.Error(); {
	case strings.Contains(message, "peer id mismatch"):
		return "cannot join: a different peer now listens at the address given; get a fresh invite"
	case strings.Contains(message, "expired or is not yet valid"), strings.Contains(message, "tls: bad certificate"):
		return "cannot join: a certificate is refused for its dates, so this machine's clock or the other's is wrong; " +
			"set the clock, and the peer joins by itself"
	case strings.Contains(message, "failed to negotiate security protocol"):
		return "cannot join: a peer answers but the handshake fails; the likely cause is a wrong or missing network key, " +
			"so use --join with an invite from that network"
	}
	example := peers[0].Addrs
	switch all, forbidden := filter.count(peers); forbidden {
	case 0:
		return fmt.Sprintf("cannot reach any peer yet (such as %v); still trying", example)
	case all:
		return fmt.Sprintf("cannot join: --address-filter forbids every known address of the other peers (such as %v); narrow the filter", example)
	default:
		return fmt.Sprintf("cannot reach any peer yet (such as %v), and --address-filter forbids some of their addresses; still trying the others", example)
	}
}
