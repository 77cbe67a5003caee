package p2p

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// observed remembers where the other end of each direct connection sees this peer.
// libp2p's own table wants four observers, and only for ports that are listened on.
// One observer is enough here, since its word is used only for circuits through itself.
type observed struct {
	host *Host

	mu    sync.Mutex
	views map[network.Conn]view
	// witness last saw this peer behind a NAT. Its word outlives its connection,
	// since the NAT matters most to an operator when the relays are lost.
	witness peer.ID
}

type view struct {
	addr       ma.Multiaddr
	translated bool // a NAT lies between this peer and the observer
}

// run takes in identify's results until ctx ends.
func (o *observed) run(ctx context.Context, identified event.Subscription) {
	defer identified.Close()
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-identified.Out():
			result := e.(event.EvtPeerIdentificationCompleted)
			if o.note(result.Conn, result.ObservedAddr) {
				o.host.reservations.review()
				for _, conn := range o.outdatedBy(result.Conn) {
					o.host.stale.check(conn, result.Conn)
				}
			}
		}
	}
}

// note reports whether the connection crosses a NAT.
func (o *observed) note(conn network.Conn, addr ma.Multiaddr) bool {
	ip, err := manet.ToIP(addr)
	if err != nil || IsRelayed(conn) {
		return false
	}
	isOwn := func(own ma.Multiaddr) bool {
		ownIP, _ := manet.ToIP(own) // nil for a host name
		return ownIP.Equal(ip)
	}
	translated := wasDialled(conn) && !isOwn(conn.LocalMultiaddr()) && !slices.ContainsFunc(o.host.announced, isOwn)
	if translated && manet.IsIPUnspecified(conn.LocalMultiaddr()) { // QUIC does not tell which interface it used
		interfaces, _ := manet.InterfaceMultiaddrs() // without them, a relay too many does no harm
		translated = !slices.ContainsFunc(interfaces, isOwn)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if conn.IsClosed() { // it may have been forgotten already
		return false
	}
	o.views[conn] = view{addr: addr, translated: translated}
	seenAsItIs := wasDialled(conn) && !translated
	switch {
	case translated:
		o.witness = conn.RemotePeer()
	case seenAsItIs && (conn.RemotePeer() == o.witness || manet.IsPublicAddr(addr)): // a peer in the same home proves nothing
		o.witness = ""
	}
	return translated
}

// outdatedBy returns the connections that left through the NAT from the same local
// address as a new one, but were seen at another outside address.
func (o *observed) outdatedBy(fresh network.Conn) (conns []network.Conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for conn, v := range o.views {
		crossesNAT := !sameIP(v.addr, conn.LocalMultiaddr())
		sameWayOut := crossesNAT && sameIP(conn.LocalMultiaddr(), fresh.LocalMultiaddr())
		if sameWayOut && !sameIP(v.addr, o.views[fresh].addr) {
			conns = append(conns, conn)
		}
	}
	return conns
}

func sameIP(a, b ma.Multiaddr) bool { return len(a) > 0 && len(b) > 0 && a[0].Equal(&b[0]) }

func (o *observed) forget(conn network.Conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.views, conn)
}

// beyondNAT returns the connections that cross this peer's NAT. The oldest come
// first, since their peers are the most likely to stay.
func (o *observed) beyondNAT() (conns []network.Conn) {
	o.mu.Lock()
	for conn, v := range o.views {
		if v.translated {
			conns = append(conns, conn)
		}
	}
	o.mu.Unlock()
	slices.SortFunc(conns, func(a, b network.Conn) int { return a.Stat().Opened.Compare(b.Stat().Opened) })
	return conns
}

// by returns a local address of this peer, and the address as which another peer sees it.
// Both are nil if that is not known. A connection that this peer dialled is preferred.
func (o *observed) by(observer peer.ID) (local, outside ma.Multiaddr) {
	conns := o.host.Network().ConnsToPeer(observer)
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, conn := range conns {
		if v, ok := o.views[conn]; ok && (local == nil || wasDialled(conn)) {
			local, outside = conn.LocalMultiaddr(), v.addr
		}
	}
	return local, outside
}

// BehindNAT reports whether some peer sees this one, or last saw it, at an address that it neither has nor announces.
func (h *Host) BehindNAT() bool {
	o := h.observed
	o.mu.Lock()
	witnessed := o.witness != ""
	o.mu.Unlock()
	return witnessed || len(o.beyondNAT()) > 0
}
