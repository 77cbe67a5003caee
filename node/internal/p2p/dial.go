package p2p

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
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
	// maxGuesses is how many connected peers a search asks to be the relay.
	maxGuesses = 4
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
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dialled, searched := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(searched)
		select {
		case <-dialled:
		case <-time.After(searchDelay):
		}
		if ctx.Err() == nil && h.search(ctx, id) {
			cancel() // ends the first dial
		}
	}()
	err := h.connect(ctx, peer.AddrInfo{ID: id})
	if err == nil {
		cancel()
	}
	close(dialled)
	<-searched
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

// search asks the DHT for a peer's addresses, and meanwhile asks connected peers
// to relay. It reports whether it connected.
func (h *Host) search(ctx context.Context, id peer.ID) bool {
	if h.Connected(id) || !h.Admits(id) || !h.missing.due(id, time.Now()) {
		return false
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var ways sync.WaitGroup
	ways.Go(func() {
		info, err := h.DHT.FindPeer(ctx, id)
		if err == nil && h.connect(ctx, info) == nil {
			cancel()
		}
	})
	ways.Go(func() {
		if h.guessRelays(ctx, id) {
			cancel()
		}
	})
	ways.Wait()
	return h.Connected(id)
}

// guessRelays reaches a peer that has announced no relay, because it does not know
// that it needs one: it is behind a firewall, or on a network with no route from here.
func (h *Host) guessRelays(ctx context.Context, id peer.ID) bool {
	var guesses []ma.Multiaddr
	for _, relay := range h.likelyRelays() {
		guesses = append(guesses, circuitThrough(nil, relay))
	}
	if len(guesses) == 0 || h.Release1(id) {
		return false
	}
	// Left in the peerstore, they would be passed on as if the peer had announced them.
	defer h.Peerstore().SetAddrs(id, guesses, 0)
	h.Peerstore().AddAddrs(id, guesses, peerstore.TempAddrTTL)
	return h.Connect(ctx, peer.AddrInfo{ID: id}) == nil
}

// likelyRelays prefers the peers that this one dialled, since others can dial them too.
func (h *Host) likelyRelays() (ids []peer.ID) {
	conns := h.Network().Conns()
	rand.Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
	for _, dialled := range []bool{true, false} {
		for _, conn := range conns {
			if len(ids) == maxGuesses {
				return ids
			}
			id := conn.RemotePeer()
			suitable := !IsRelayed(conn) && wasDialled(conn) == dialled && h.Newer(id)
			if suitable && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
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
