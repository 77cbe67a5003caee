package p2p

import (
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	// MaxOffences cut a peer off, if each is within CutOffFor of the one before.
	MaxOffences = 3
	// CutOffFor is how long that lasts.
	CutOffFor = 10 * time.Minute
	// maxOffenders bounds the peers whose offences are remembered.
	maxOffenders = 4096
)

// gate refuses connections with peers that are blocked or cut off, relayed ones
// included, and dials to filtered addresses.
type gate struct {
	filter addrFilter

	mu        sync.Mutex
	blocked   []peer.ID
	offenders map[peer.ID]offender
}

type offender struct {
	offences int
	last     time.Time
}

func (o offender) recent() int {
	if time.Since(o.last) > CutOffFor {
		return 0
	}
	return o.offences
}

// Admits reports whether a peer is neither blocked nor cut off.
func (g *gate) Admits(id peer.ID) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return !slices.Contains(g.blocked, id) && g.offenders[id].recent() < MaxOffences
}

func (g *gate) InterceptPeerDial(id peer.ID) bool                             { return g.Admits(id) }
func (g *gate) InterceptAddrDial(_ peer.ID, addr ma.Multiaddr) bool           { return g.filter.allows(addr) }
func (*gate) InterceptAccept(network.ConnMultiaddrs) bool                     { return true }
func (*gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }

func (g *gate) InterceptSecured(_ network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	return g.Admits(id)
}

// Block replaces the peers that the operator wants nothing to do with.
func (h *Host) Block(ids []peer.ID) {
	h.mu.Lock()
	h.blocked = ids
	h.mu.Unlock()
	for _, id := range ids {
		h.disconnect(id)
	}
}

// Blame counts offences against a peer, and reports whether that has just cut it off.
func (h *Host) Blame(id peer.ID, offences int) bool {
	h.mu.Lock()
	before := h.offenders[id].recent()
	for other := range h.offenders {
		if len(h.offenders) < maxOffenders {
			break
		}
		delete(h.offenders, other)
	}
	h.offenders[id] = offender{offences: before + offences, last: time.Now()}
	h.mu.Unlock()
	cut := before < MaxOffences && before+offences >= MaxOffences
	if cut {
		h.disconnect(id)
	}
	return cut
}

func (h *Host) disconnect(id peer.ID) {
	h.DHT.RoutingTable().RemovePeer(id)
	_ = h.Network().ClosePeer(id) // the connections are gone either way
}
