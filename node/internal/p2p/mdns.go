package p2p

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/errgroup"

	"peerd/protocol/wire"
)

const (
	// libp2p's mDNS service announces the addresses that it started with, so every
	// mdnsCheck it is restarted if they have changed, or if it could not start.
	mdnsCheck = 15 * time.Second
	// maxFound bounds the peers that mDNS has found and that wait for a dial.
	maxFound = 64
)

// mdnsService names a network without giving its key away, so that peers dial only their own.
func mdnsService(key []byte) string {
	if key == nil {
		return "_peerd._udp"
	}
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte("peerd mdns"))
	return fmt.Sprintf("_peerd-%x._udp", mac.Sum(nil)[:4]) // a service's name has at most 15 characters
}

// RunMDNS announces this peer on the local network, and connects to the members
// that it finds there, until ctx ends. key is nil for an open network.
func (h *Host) RunMDNS(ctx context.Context, key []byte, log *slog.Logger) {
	found := make(foundPeers, maxFound)
	var work errgroup.Group
	for range parallelDials {
		work.Go(func() error { return h.dialFound(ctx, found) })
	}
	defer work.Wait() //nolint:errcheck // it is ctx's

	for warned := false; ctx.Err() == nil; {
		addrs := h.localAddrs()
		service := mdns.NewMdnsService(withAddrs{h.Host, addrs}, mdnsService(key), found)
		err := service.Start()
		if err != nil && !warned {
			log.Warn("--mdns needs a local network with multicast, and an address on it that --listen and --address-filter allow; still trying", "error", err)
		}
		warned = err != nil
		for sleep(ctx, mdnsCheck) {
			if err != nil || !slices.EqualFunc(addrs, h.localAddrs(), ma.Multiaddr.Equal) {
				break // it starts again, with the addresses that there are now
			}
		}
		_ = service.Close() // it cannot fail
	}
}

// localAddrs returns the addresses to announce on the local network.
func (h *Host) localAddrs() []ma.Multiaddr {
	addrs, _ := h.Network().InterfaceListenAddresses() // without any, the service says why it cannot start
	return slices.DeleteFunc(h.filter.keep(addrs), func(addr ma.Multiaddr) bool {
		return isCircuit(addr) || manet.IsIPLoopback(addr) || manet.IsIP6LinkLocal(addr)
	})
}

func (h *Host) dialFound(ctx context.Context, found foundPeers) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case info := <-found:
			h.meet(ctx, info)
		}
	}
}

// meet connects to a peer on the local network, also in place of a circuit. A peer that
// has enough connections only notes the addresses, or everyone would dial every newcomer.
func (h *Host) meet(ctx context.Context, info peer.AddrInfo) {
	h.Peerstore().AddAddrs(info.ID, info.Addrs[:min(len(info.Addrs), wire.MaxAddrs)], peerstore.TempAddrTTL)
	reach := h.Reach(info.ID)
	if reach == Direct || reach == "" && len(h.Network().Peers()) >= fewConnections {
		return
	}
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "on the local network"), dialTimeout)
	defer cancel()
	if h.Connect(ctx, peer.AddrInfo{ID: info.ID}) == nil {
		h.Explore()
	}
}

// foundPeers implements [mdns.Notifee].
type foundPeers chan peer.AddrInfo

func (f foundPeers) HandlePeerFound(info peer.AddrInfo) {
	select {
	case f <- info:
	default:
	}
}

// withAddrs is a host that shows the mDNS service only some addresses. That
// reads them from the network, past the filter of what is announced.
type withAddrs struct {
	host.Host
	addrs []ma.Multiaddr
}

func (w withAddrs) Network() network.Network { return networkWithAddrs{w.Host.Network(), w.addrs} }

type networkWithAddrs struct {
	network.Network
	addrs []ma.Multiaddr
}

func (n networkWithAddrs) InterfaceListenAddresses() ([]ma.Multiaddr, error) { return n.addrs, nil }
