package transport

// Peers of release 1 have no circuit relay. One that cannot be dialled is on the
// rings through a third peer, whose word for the sender has to be believed. It
// is believed only for messages of the rings, and never about a newer peer.

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// A dial has quickTimeout before relays are tried, and so has each relay.
	quickTimeout = time.Second
	// relaysTried is how many connected peers are asked to relay a stream, and
	// maxRelaying bounds the streams that this peer relays.
	relaysTried = 4
	maxRelaying = 256
	// checkTimeout is how long relayed messages wait while their sender is dialled.
	// A NAT may let that dial hang, and much longer would make its peer look dead.
	checkTimeout = 2 * time.Second
	// maxNewerPeers bounds the peers remembered as newer. One that is forgotten is dialled again.
	maxNewerPeers = 1 << 16
)

// newerPeers remembers who speaks [wire.EnvelopeProtocol], which libp2p forgets
// soon after a connection ends. It is safe for concurrent use.
type newerPeers struct {
	mu  sync.Mutex
	ids map[peer.ID]bool
}

func (n *newerPeers) set(id peer.ID, newer bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.ids, id)
	if !newer {
		return
	}
	if n.ids == nil || len(n.ids) >= maxNewerPeers {
		n.ids = map[peer.ID]bool{}
	}
	n.ids[id] = true
}

func (n *newerPeers) has(id peer.ID) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.ids[id]
}

func (r *release1) isNewer(id peer.ID) bool {
	return id == r.cfg.Host.ID() || r.newer.has(id) || r.cfg.Host.Newer(id)
}

// mayBeRelayed reports whether a relay may speak for a peer.
func (r *release1) mayBeRelayed(id peer.ID) bool { return !r.isNewer(id) && r.cfg.Host.Admits(id) }

// believeRelay takes a stream's messages for those of sender, until that peer turns out to be newer.
func (r *release1) believeRelay(s *stream, sender peer.ID) {
	s.sender = sender
	s.allow = func(m *wire.Envelope) bool { return familyOf(m) == ringFamily && r.mayBeRelayed(sender) }
}

// onIdentified notes a peer's release. If it is newer, no relay gets its messages any longer.
func (r *release1) onIdentified(id peer.ID, newer bool) {
	r.newer.set(id, newer)
	out := r.outboxes[id]
	if newer && out != nil && out.relayed != nil {
		r.removeOutbox(out)
		r.running.Go(func() { _ = out.relayed.Reset() })
	}
}

// tryRelays returns a relayed stream for an outbox whose dial fails or hangs, or else nil.
func (r *release1) tryRelays(out *outbox, d *dial) *stream {
	if !r.mayBeRelayed(out.peer) {
		return nil
	}
	if d.endsWithin(quickTimeout) {
		if d.err == nil {
			return nil
		}
		r.cfg.Loop.Do(func() {
			if r.outboxes[out.peer] == out { // no relay is of use to the copies, so they need not wait
				r.copiesUnreachable(protocol.PeerID(out.peer))
			}
		})
	}
	for _, relay := range r.relays(out.peer) {
		if r.cfg.Host.Connected(out.peer) { // the dial was only slow
			break
		}
		s, err := r.openRing(relay, &wire.RingOpen{To: []byte(out.peer)}, quickTimeout)
		if err == nil {
			r.believeRelay(s, out.peer)
			r.cfg.Loop.Do(func() {
				r.convert(out)
				out.relayed = s
			})
			return s
		}
	}
	return nil
}

// relays prefers the peers that this one dialled, since others can dial them too.
func (r *release1) relays(to peer.ID) (ids []peer.ID) {
	conns := r.cfg.Host.Network().Conns()
	rand.Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
	for _, direction := range []network.Direction{network.DirOutbound, network.DirInbound} {
		for _, conn := range conns {
			id := conn.RemotePeer()
			candidate := conn.Stat().Direction == direction && id != to && !slices.Contains(ids, id)
			if candidate && len(ids) < relaysTried {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

// acceptRelayed serves a stream that is said to come from sender. A newer peer
// can be dialled from anywhere, so a dial exposes a false claim about one that
// this peer has not met.
func (r *release1) acceptRelayed(ctx context.Context, s *stream, sender peer.ID) {
	// The answer comes first, since the sender waits for it for only quickTimeout.
	if !r.mayBeRelayed(sender) || wire.Write(s, &wire.RingOpen{}) != nil {
		return
	}
	r.startDial(sender).endsWithin(checkTimeout)
	if r.mayBeRelayed(sender) {
		r.believeRelay(s, sender)
		r.serveRing(ctx, s)
	}
}

// relay joins a stream to a peer that this one is connected to, if either end is of release 1.
func (r *release1) relay(ctx context.Context, near *stream, to peer.ID) {
	if r.isNewer(near.sender) && r.isNewer(to) {
		return
	}
	select {
	case r.relaying <- struct{}{}:
		defer func() { <-r.relaying }()
	default:
		return
	}
	far, err := r.openRing(to, &wire.RingOpen{From: []byte(near.sender)}, openTimeout)
	if err != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer p2p.Own(ctx, far)()
	defer p2p.Own(ctx, near)()
	if wire.Write(near, &wire.RingOpen{}) != nil {
		return
	}
	var passing sync.WaitGroup
	passing.Go(func() {
		defer cancel()
		r.pass(ctx, far, near)
	})
	r.pass(ctx, near, far)
	cancel()
	passing.Wait()
}

// pass copies messages one way, within the rate limits.
func (r *release1) pass(ctx context.Context, from, to *stream) {
	from.idleTimeout = idleTimeout
	for {
		m := new(wire.Envelope)
		if r.receive(from, m) != nil || r.cfg.Host.Relay(ctx, proto.Size(m)) != nil {
			return
		}
		_ = to.SetWriteDeadline(time.Now().Add(writeTimeout)) // the write reports a dead stream
		if wire.Write(to, m) != nil {
			return
		}
	}
}
