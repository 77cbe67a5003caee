package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"

	"peerd/protocol/wire"
)

// A NAT drops a dial without a word, so the next way is tried after a delay, side
// by side with the earlier ones. It is tried at once if they have all failed.
const (
	// TCP goes first, since it moves bytes three times as fast as QUIC.
	quicDelay = 300 * time.Millisecond
	// relayDelay outlasts a direct handshake on all but the slowest links.
	relayDelay = 500 * time.Millisecond
	// libp2p tries one relay at a time, so one that is not connected, and may be
	// dead, must not go before the others.
	absentRelayDelay = 1500 * time.Millisecond
	// searchDelay is when the addresses at hand are taken for wrong or incomplete.
	searchDelay = 1500 * time.Millisecond
	// connectedPoll is how often a dial that hangs looks whether another way has succeeded.
	connectedPoll = 50 * time.Millisecond
)

// How a peer is reached, as [Host.Reach] tells it.
const (
	Direct  = "direct"
	Relayed = "relayed"
)

// Reach returns [Direct] or [Relayed], or "" if the peer is not connected.
func (h *Host) Reach(id peer.ID) string {
	reach := ""
	for _, conn := range h.Network().ConnsToPeer(id) {
		if !IsRelayed(conn) {
			return Direct
		}
		reach = Relayed
	}
	return reach
}

// RelayTo returns the relay through which a peer is reached, or "" if it is not [Relayed].
func (h *Host) RelayTo(id peer.ID) (relay peer.ID) {
	for _, conn := range h.Network().ConnsToPeer(id) {
		if !IsRelayed(conn) {
			return ""
		}
		relay = relayOf(conn.RemoteMultiaddr())
	}
	return relay
}

// RelayedPeers counts the peers that are [Relayed].
func (h *Host) RelayedPeers() (n int) {
	for _, id := range h.Network().Peers() {
		if h.Reach(id) == Relayed {
			n++
		}
	}
	return n
}

// Connected reports whether there is a connection to a peer, direct or relayed.
func (h *Host) Connected(id peer.ID) bool { return h.Network().Connectedness(id) == network.Connected }

// Stream opens a stream to a peer. Without dial it uses only a connection that exists.
func (h *Host) Stream(ctx context.Context, id peer.ID, proto protocol.ID, dial bool) (network.Stream, error) {
	if dial {
		if err := h.Dial(ctx, id); err != nil {
			return nil, err
		}
	}
	if proto == wire.TransferProtocol {
		h.awaitPunch(ctx, id)
	}
	return h.NewStream(network.WithNoDial(ctx, "connected already"), id, proto)
}

// Dial connects to a peer, directly or through a relay. If the addresses at hand
// fail or are slow, it searches for others.
func (h *Host) Dial(ctx context.Context, id peer.ID) error {
	if h.Connected(id) {
		h.missing.found(id)
		return nil
	}
	ctx, cancel := h.untilConnected(ctx, id)
	defer cancel()
	search := sync.OnceValue(func() <-chan struct{} { return h.search(id) })
	slow := time.AfterFunc(searchDelay, func() {
		if !h.tcp.answered(id) { // a peer that is only busy needs no relay
			search()
		}
	})
	defer slow.Stop()
	err := h.connect(ctx, peer.AddrInfo{ID: id})
	if err != nil && ctx.Err() == nil {
		select {
		case <-search():
		case <-ctx.Done():
		}
	}
	if err == nil || h.Connected(id) {
		h.missing.found(id)
		return nil
	}
	if slices.ContainsFunc(h.Peerstore().Addrs(id), isAnnouncedRelay) {
		// Callers take a refusal as proof that the peer has stopped. At the private
		// address of a peer behind a NAT, it comes from some other machine.
		return fmt.Errorf("no relay reaches the peer: %w", errors.New(err.Error()))
	}
	return err
}

// connect dials every known address. Callers pace their own retries, so libp2p's back-off is cleared.
func (h *Host) connect(ctx context.Context, info peer.AddrInfo) error {
	h.swarm.Backoff().Clear(info.ID)
	return h.Connect(ctx, info)
}

// untilConnected ends a context once there is a connection to a peer, whoever made it. libp2p's
// dial waits for its own addresses alone. The connection must be identified, which shows that
// the other end has it too, or two peers that dial each other could both give theirs up.
func (h *Host) untilConnected(ctx context.Context, id peer.ID) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	h.spawn(func(context.Context) {
		for sleep(ctx, connectedPoll) && h.ctx.Err() == nil {
			if slices.ContainsFunc(h.Network().ConnsToPeer(id), h.isIdentified) {
				cancel()
			}
		}
	})
	return ctx, cancel
}

func (h *Host) isIdentified(conn network.Conn) bool {
	select {
	case <-h.identify.IdentifyWait(conn):
		return true
	default:
		return false
	}
}

// rankDials is the swarm's dial ranker.
func (h *Host) rankDials(addrs []ma.Multiaddr) []network.AddrDelay {
	ranked := swarm.NoDelayDialRanker(addrs)
	for i, r := range ranked {
		switch {
		case isCircuit(r.Addr) && h.Connected(relayOf(r.Addr)):
			ranked[i].Delay = relayDelay
		case isCircuit(r.Addr):
			ranked[i].Delay = absentRelayDelay
		case !isTCP(r.Addr):
			ranked[i].Delay = quicDelay
		}
	}
	return ranked
}
