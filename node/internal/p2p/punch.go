package p2p

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pprotocol "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"

	"peerd/protocol"
)

const (
	// punchTimeout lets one attempt send its SYN twice. libp2p makes three attempts.
	punchTimeout = 2500 * time.Millisecond
	// A transfer waits until a circuit is punchWait old, and looks every punchPoll
	// whether the punch has succeeded. A stream cannot move once it is open.
	punchWait = 3 * time.Second
	punchPoll = 10 * time.Millisecond
	// A circuit is looked at every circuitCheck. It is closed one check after a direct
	// connection has replaced it, which lets the requests on it finish.
	circuitCheck = 2 * time.Second
	// maxPunchAddrs bounds the addresses that a peer can have this one dial in a punch.
	maxPunchAddrs = 4
)

// repunch paces the repeats of a punch that failed. Between some NATs none ever succeeds.
var repunch = protocol.Backoff{First: 15 * time.Second, Max: 30 * time.Minute}

// puncher is the host as libp2p's hole puncher (DCUtR) sees it. That agrees on a
// moment through the circuit, and this chooses the addresses and ports.
type puncher struct {
	host.Host
	owner *Host
}

func newPunchService(h *Host) (*holepunch.Service, error) {
	p := puncher{Host: h.Host, owner: h}
	// The service sleeps until it has some address. FilterLocal replaces this one.
	placeholder := func() []ma.Multiaddr { return []ma.Multiaddr{manet.IP4Unspecified} }
	return holepunch.NewService(p, h.identify, placeholder, holepunch.WithAddrFilter(p), holepunch.DirectDialTimeout(punchTimeout))
}

// endpoint returns the local and the outside address of the connection to the relay of a peer's
// circuit. The peer is connected to that relay too, so the address is one that it can reach.
func (p puncher) endpoint(id peer.ID) (local, outside ma.Multiaddr) {
	return p.owner.observed.by(p.owner.RelayTo(id))
}

// FilterLocal implements [holepunch.AddrFilter].
func (p puncher) FilterLocal(id peer.ID, _ []ma.Multiaddr) []ma.Multiaddr {
	_, outside := p.endpoint(id)
	if outside == nil {
		return nil
	}
	return p.owner.filter.keep([]ma.Multiaddr{outside})
}

// FilterRemote implements [holepunch.AddrFilter].
func (puncher) FilterRemote(_ peer.ID, addrs []ma.Multiaddr) []ma.Multiaddr {
	return addrs[:min(len(addrs), maxPunchAddrs)]
}

// NewStream uses a circuit that the other peer dialled, since it answers on no other.
// The host would pick any, and two peers that dial each other at once have two.
func (p puncher) NewStream(ctx context.Context, id peer.ID, _ ...libp2pprotocol.ID) (network.Stream, error) {
	conns := p.Network().ConnsToPeer(id)
	i := slices.IndexFunc(conns, func(c network.Conn) bool { return IsRelayed(c) && c.Stat().Direction == network.DirInbound })
	if i < 0 {
		return nil, network.ErrNoConn
	}
	s, err := conns[i].NewStream(ctx)
	if err != nil {
		return nil, err
	}
	// The library would wait a minute for a silent peer, and Close for the library.
	exchange, cancel := context.WithTimeout(ctx, dialTimeout)
	context.AfterFunc(exchange, func() {
		cancel()
		_ = s.Reset()
	})
	if err := errors.Join(s.SetProtocol(holepunch.Protocol), multistream.SelectProtoOrFail(holepunch.Protocol, s)); err != nil {
		return nil, errors.Join(err, s.Reset())
	}
	return s, nil
}

// Connect dials a peer at the moment when it dials this one.
func (p puncher) Connect(ctx context.Context, info peer.AddrInfo) error {
	if simultaneous, _, _ := network.GetSimultaneousConnect(ctx); !simultaneous {
		return errors.New("the punch dials the peer's ordinary addresses too, without waiting for them first")
	}
	// A peer that the relay has dialled offers an address that it listens on, which is
	// known already. So is the address of a punch that the other end has just started.
	known := p.Peerstore().Addrs(info.ID)
	outside := slices.DeleteFunc(slices.Clone(info.Addrs), func(addr ma.Multiaddr) bool {
		return ma.Contains(known, addr) && p.owner.tcp.findHole(info.ID, addr) == nil
	})

	// The roles follow from the IDs, so that they also agree when both ends start a punch.
	h := &hole{to: outside, isClient: p.ID() < info.ID}
	if local, _ := p.endpoint(info.ID); isTCP(local) && !p.owner.listensOn(local) {
		h.from, _ = manet.ToNetAddr(local) // a TCP connection's address converts
	}
	defer p.owner.tcp.addHole(info.ID, h)()
	defer p.Peerstore().SetAddrs(info.ID, outside, 0) // nothing listens there

	// ctx has the library's role, which a child of it could not override.
	dial, cancel := context.WithTimeout(p.owner.ctx, punchTimeout)
	defer cancel()
	dial = network.WithSimultaneousConnect(network.WithForceDirectDial(dial, "a hole punch"), h.isClient, "a hole punch")
	return p.Host.Connect(dial, info)
}

func (h *Host) listensOn(addr ma.Multiaddr) bool {
	listening, _ := h.Network().InterfaceListenAddresses() // without them, the dial from this port fails
	return ma.Contains(listening, addr)
}

// awaitPunch gives the punch behind a new circuit time to succeed, but at most half of what ctx has left.
func (h *Host) awaitPunch(ctx context.Context, id peer.ID) {
	if h.Reach(id) != Relayed {
		return
	}
	var wait time.Duration
	for _, conn := range h.Network().ConnsToPeer(id) {
		wait = max(wait, punchWait-time.Since(conn.Stat().Opened))
	}
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for h.Reach(id) == Relayed {
		if !sleep(ctx, punchPoll) {
			return
		}
	}
}

// watchCircuit repeats the punch for as long as a circuit is the only connection to
// its peer, and closes it afterwards, so that long-lived streams leave the relay.
func (h *Host) watchCircuit(ctx context.Context, circuit network.Conn) {
	pause := repunch.First
	due := time.Now().Add(pause)
	for sleep(ctx, circuitCheck) && !circuit.IsClosed() {
		if h.isReplaced(circuit) {
			if sleep(ctx, circuitCheck) && h.isReplaced(circuit) {
				_ = circuit.Close() // the connection is gone either way
			}
			continue
		}
		if circuit.Stat().Direction == network.DirInbound && time.Now().After(due) {
			_ = h.punch.DirectConnect(circuit.RemotePeer()) // the next check sees the result
			pause = repunch.Next(pause)
			due = time.Now().Add(pause)
		}
	}
}

// isReplaced does not trust a direct connection that is older than a circuit in use:
// the peer may have come through a relay because that connection is dead.
func (h *Host) isReplaced(circuit network.Conn) bool {
	stat := circuit.Stat()
	return slices.ContainsFunc(h.Network().ConnsToPeer(circuit.RemotePeer()), func(c network.Conn) bool {
		return !IsRelayed(c) && (stat.NumStreams == 0 || c.Stat().Opened.After(stat.Opened))
	})
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
