package p2p

import (
	"context"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-reuseport"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// tcpTransport is libp2p's, with port reuse for hole punches only.
//
// libp2p would listen with port reuse and dial everything from that port. A second daemon
// could then share a taken port unnoticed, and two peers that dial each other at the same
// moment would collide. Here an ordinary dial has a port of its own, and a punch reuses
// the port of the connection to the relay, whose outside address the relay has told.
type tcpTransport struct {
	*tcp.TcpTransport
	dials *tcpDials
}

// hole is this peer's side of a punch.
type hole struct {
	from     net.Addr       // the local port to reuse
	to       []ma.Multiaddr // the other peer's outside addresses
	isClient bool           // both ends dial, and TLS needs one client
}

// tcpDials is what the transport shares with the host: the punches and the handshakes under way.
type tcpDials struct {
	mu         sync.Mutex
	holes      map[peer.ID]*hole
	handshakes map[peer.ID]int
}

func newTCPDials() *tcpDials {
	return &tcpDials{holes: map[peer.ID]*hole{}, handshakes: map[peer.ID]int{}}
}

// answered reports whether a dial of a peer has a TCP connection, and waits only for the handshake.
func (d *tcpDials) answered(id peer.ID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.handshakes[id] > 0
}

func (d *tcpDials) countHandshakes(id peer.ID, change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.handshakes[id] += change
	if d.handshakes[id] == 0 {
		delete(d.handshakes, id)
	}
}

func (d *tcpDials) addHole(id peer.ID, h *hole) (remove func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.holes[id] = h
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.holes[id] == h {
			delete(d.holes, id)
		}
	}
}

// findHole returns nil for an ordinary dial.
func (d *tcpDials) findHole(id peer.ID, addr ma.Multiaddr) *hole {
	d.mu.Lock()
	defer d.mu.Unlock()
	if h := d.holes[id]; h != nil && ma.Contains(h.to, addr) {
		return h
	}
	return nil
}

// newTransport is a constructor for libp2p.
func (d *tcpDials) newTransport(upgrader transport.Upgrader, resources network.ResourceManager) (*tcpTransport, error) {
	dialer := func(ma.Multiaddr) (tcp.ContextDialer, error) { return reusingDialer{}, nil }
	inner, err := tcp.NewTCPTransport(countingUpgrader{upgrader, d}, resources, nil, tcp.DisableReuseport(), tcp.WithDialerForAddr(dialer))
	return &tcpTransport{TcpTransport: inner, dials: d}, err
}

// DialWithUpdates is what the swarm calls. During a punch it dials all of a peer's addresses,
// and at those where the peer listens, this end has to be the client.
func (t *tcpTransport) DialWithUpdates(ctx context.Context, addr ma.Multiaddr, id peer.ID, updates chan<- transport.DialUpdate) (transport.CapableConn, error) {
	h := t.dials.findHole(id, addr)
	if h == nil {
		return t.TcpTransport.DialWithUpdates(network.WithSimultaneousConnect(ctx, true, "an ordinary dial"), addr, id, updates)
	}
	ctx = network.WithSimultaneousConnect(context.WithValue(ctx, localAddrKey{}, h.from), h.isClient, "a hole punch")
	conn, err := t.TcpTransport.DialWithUpdates(ctx, addr, id, updates)
	if err != nil {
		return nil, err
	}
	return punchedConn{conn}, nil
}

// countingUpgrader counts the handshakes on connections that this peer has dialled.
type countingUpgrader struct {
	transport.Upgrader
	dials *tcpDials
}

func (u countingUpgrader) Upgrade(ctx context.Context, t transport.Transport, conn manet.Conn, dir network.Direction, id peer.ID,
	scope network.ConnManagementScope,
) (transport.CapableConn, error) {
	u.dials.countHandshakes(id, 1)
	defer u.dials.countHandshakes(id, -1)
	return u.Upgrader.Upgrade(ctx, t, conn, dir, id, scope)
}

type localAddrKey struct{}

// reusingDialer dials from the context's local address if it has one, and leaves every port open to reuse.
type reusingDialer struct{}

func (reusingDialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	local, _ := ctx.Value(localAddrKey{}).(net.Addr)
	dialer := net.Dialer{LocalAddr: local, Control: reuseport.Control}
	return dialer.DialContext(ctx, network, address)
}

// punchedConn marks a connection that both ends dialled, which shows neither to be reachable.
type punchedConn struct{ transport.CapableConn }

type punchedKey struct{}

func (punchedConn) Stat() network.ConnStats {
	return network.ConnStats{Stats: network.Stats{Extra: map[any]any{punchedKey{}: true}}}
}
