package p2p

import (
	"net/netip"
	"slices"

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
