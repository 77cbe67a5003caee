package p2p

import (
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// addrFilter lists the networks whose addresses are never dialled or announced.
type addrFilter []netip.Prefix

// allows judges a circuit by its relay's address. A host name passes, and the
// swarm asks again about each address that it resolves to.
func (f addrFilter) allows(addr ma.Multiaddr) bool {
	if len(f) == 0 {
		return true
	}
	raw, err := manet.ToIP(addr)
	if err != nil {
		return true
	}
	ip, _ := netip.AddrFromSlice(raw) // it has 4 or 16 bytes
	return !slices.ContainsFunc(f, func(network netip.Prefix) bool { return network.Contains(ip.Unmap()) })
}

// keep returns the allowed addresses in a new slice.
func (f addrFilter) keep(addrs []ma.Multiaddr) []ma.Multiaddr { return ma.FilterAddrs(addrs, f.allows) }

// FilteredOut reports whether the filter has left this peer no address that another machine can dial.
func (h *Host) FilteredOut() bool {
	own, _ := h.Network().InterfaceListenAddresses() // without them, the filter is not blamed
	leadsHere := func(addr ma.Multiaddr) bool { return !manet.IsIPLoopback(addr) && !manet.IsIP6LinkLocal(addr) }
	return len(h.filter.keep(own)) < len(own) && !slices.ContainsFunc(h.Addrs(), leadsHere)
}

// count returns how many addresses some peers have, and how many of those are forbidden.
func (f addrFilter) count(peers []peer.AddrInfo) (all, forbidden int) {
	for _, p := range peers {
		all += len(p.Addrs)
		forbidden += len(p.Addrs) - len(f.keep(p.Addrs))
	}
	return all, forbidden
}
