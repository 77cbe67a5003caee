package p2p

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"peerd/node/internal/invite"
	"peerd/protocol/wire"
)

// toAnnounce is libp2p's address factory: from the addresses that it has found, those that others are told.
func (h *Host) toAnnounce(found []ma.Multiaddr) []ma.Multiaddr {
	return h.filter.keep(slices.Concat(h.announced, found, h.reservations.addrs()))
}

// Info returns where a peer, this one included, can be dialled. Messages have room
// for only the first few, so the order is TCP, circuits, QUIC, and loopback last.
func (h *Host) Info(id peer.ID) peer.AddrInfo {
	addrs, circuits := h.addrsOf(id)
	if room := wire.MaxAddrs - len(circuits); len(addrs) > room { // or a machine's many bridges would push out its real address
		addrs = h.bestDirect(id, max(room-len(h.announced), 1))
	}
	addrs = append(addrs, circuits...)
	rank := func(addr ma.Multiaddr) (r int) {
		if manet.IsIPLoopback(addr) {
			r += 3
		}
		if isCircuit(addr) {
			return r + 1
		}
		if !isTCP(addr) {
			return r + 2
		}
		return r
	}
	slices.SortFunc(addrs, func(a, b ma.Multiaddr) int { return cmp.Or(rank(a)-rank(b), a.Compare(b)) })
	return peer.AddrInfo{ID: id, Addrs: addrs[:min(len(addrs), wire.MaxAddrs)]}
}

// BestAddrs returns up to limit of a peer's direct addresses, those first that are most likely
// to reach it. For this peer it adds all that it announces, its relays included.
func (h *Host) BestAddrs(id peer.ID, limit int) []ma.Multiaddr {
	best := h.bestDirect(id, limit)
	if id == h.ID() {
		_, circuits := h.addrsOf(id)
		best = append(best, circuits...)
	}
	return best
}

func (h *Host) bestDirect(id peer.ID, limit int) []ma.Multiaddr {
	addrs, _ := h.addrsOf(id)
	if id == h.ID() {
		return invite.OwnAddrs(h.filter.keep(h.announced), addrs, invite.Interfaces(), limit)
	}
	var connected []ma.Multiaddr
	for _, conn := range h.Network().ConnsToPeer(id) {
		if !IsRelayed(conn) {
			connected = append(connected, conn.RemoteMultiaddr())
		}
	}
	return invite.NeighbourAddrs(addrs, connected, limit)
}

// addrsOf returns the addresses of a peer that may be passed on.
func (h *Host) addrsOf(id peer.ID) (direct, circuits []ma.Multiaddr) {
	addrs := h.Peerstore().Addrs(id)
	if id == h.ID() {
		addrs = h.Addrs()
	}
	for _, addr := range h.filter.keep(addrs) {
		switch {
		case !isCircuit(addr):
			direct = append(direct, addr)
		case isAnnouncedRelay(addr) && len(circuits) < maxRelays:
			circuits = append(circuits, addr)
		}
	}
	return direct, circuits
}

func isTCP(addr ma.Multiaddr) bool {
	return len(addr) > 0 && addr[len(addr)-1].Code() == ma.P_TCP
}

// RawAddrs returns where a peer can be dialled, as [Host.Learn] takes it.
func (h *Host) RawAddrs(id peer.ID) (raw [][]byte) {
	for _, addr := range h.Info(id).Addrs {
		if b := addr.Bytes(); len(b) <= wire.MaxAddrBytes {
			raw = append(raw, b)
		}
	}
	return raw
}

// Learn notes, for a while, addresses that another peer reported.
func (h *Host) Learn(id peer.ID, raw [][]byte) {
	for _, b := range raw {
		if addr, err := ma.NewMultiaddrBytes(b); err == nil && id != h.ID() {
			h.Peerstore().AddAddr(id, addr, peerstore.TempAddrTTL)
		}
	}
}
