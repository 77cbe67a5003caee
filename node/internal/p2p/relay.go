package p2p

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	circuitpb "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/pb"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"peerd/protocol/wire"
)

const (
	// reservationTTL is how long a relay keeps a slot for a peer.
	reservationTTL = time.Hour
	// reserveTimeout bounds a reservation. A dialler waits that long before it tries its next relay.
	reserveTimeout = 3 * time.Second
	// relayBufferBytes is the most that a circuit passes on in one step, each way.
	relayBufferBytes = 32 << 10

	// For members a relay's bounds only protect its memory.
	maxCircuits        = 2048
	maxCircuitsPerPeer = 256
	// Strangers may use an open peer for any traffic of theirs, so they get libp2p's
	// default numbers of slots and circuits, and openRelayRate bytes a second in all.
	openRelayRate = 4 << 20

	// relayTag keeps the connection manager away from a relay and the peers that depend on it.
	relayTag = "peerd-relay"
)

// relayService runs libp2p's circuit relay for other peers. Every peer has one,
// and it costs nothing until someone asks.
type relayService struct {
	host      *Host
	libp2p    *relay.Relay
	pace      func(ctx context.Context, bytes int) error
	strangers *rate.Limiter // nil on a private network
	circuits  atomic.Int64

	mu         sync.Mutex
	reservedAt map[peer.ID]time.Time // of connected peers
}

func newRelayService(h *Host, pace func(context.Context, int) error) (*relayService, error) {
	r := &relayService{host: h, pace: pace, reservedAt: map[peer.ID]time.Time{}}
	resources := relay.DefaultResources()
	// libp2p opens no ordinary stream on a circuit that has a limit of time or bytes.
	resources.Limit = nil
	resources.ReservationTTL, resources.BufferSize = reservationTTL, relayBufferBytes
	if h.open {
		r.strangers = rate.NewLimiter(openRelayRate, openRelayRate)
	} else {
		resources.MaxCircuits = maxCircuitsPerPeer
		resources.MaxReservations, resources.MaxReservationsPerIP, resources.MaxReservationsPerASN = maxInbound, maxInbound, maxInbound
	}
	var err error
	r.libp2p, err = relay.New(h.Host, relay.WithResources(resources), relay.WithACL(r), relay.WithMetricsTracer(relayTracer{r}),
		relay.WithReservationAddressFilter(func(ma.Multiaddr) bool { return false })) // a peer announces the address that it dialled
	return r, err
}

// AllowReserve implements [relay.ACLFilter].
func (r *relayService) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	if !r.host.Admits(id) {
		return false
	}
	if !r.host.open {
		r.host.ConnManager().Protect(id, relayTag)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reservedAt[id] = time.Now()
	return true
}

// AllowConnect implements [relay.ACLFilter]. libp2p relays only to a peer that has
// a reservation, so one that has none is asked to make it now. That way a peer
// need not know that it is hard to reach, and one that is not never reserves.
func (r *relayService) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	admitted := r.host.Admits(from) && r.host.Admits(to)
	if !admitted || r.host.Reach(to) != Direct {
		return false
	}
	return r.hasReservation(to) || r.askToReserve(to)
}

func (r *relayService) hasReservation(id peer.ID) bool {
	r.mu.Lock()
	at := r.reservedAt[id]
	r.mu.Unlock()
	// A reservation ends with the peer's last connection, so one that is older than all of them is void.
	connectedSince := slices.ContainsFunc(r.host.Network().ConnsToPeer(id), func(c network.Conn) bool { return c.Stat().Opened.Before(at) })
	return connectedSince && time.Since(at) < reservationTTL
}

func (r *relayService) askToReserve(id peer.ID) bool {
	if !r.host.Newer(id) {
		return false
	}
	ctx, cancel := context.WithTimeout(r.host.ctx, reserveTimeout)
	defer cancel()
	s, err := r.host.Stream(ctx, id, wire.ReserveProtocol, false)
	if err != nil {
		return false
	}
	defer Own(ctx, s)()
	_, err = s.Read(make([]byte, 1))
	return errors.Is(err, io.EOF)
}

// forget follows the end of a peer's last connection.
func (r *relayService) forget(id peer.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.reservedAt, id)
}

// Relay charges bytes that this peer passes on for others, and waits until its limits allow them.
func (h *Host) Relay(ctx context.Context, bytes int) error {
	r := h.relay
	for left := bytes; r.strangers != nil && left > 0; left -= openRelayRate {
		if err := r.strangers.WaitN(ctx, min(left, openRelayRate)); err != nil {
			return err
		}
	}
	if r.pace == nil {
		return nil
	}
	return r.pace(ctx, bytes)
}

// Circuits returns how many connections between other peers run through this one.
func (h *Host) Circuits() int { return int(h.relay.circuits.Load()) }

// relayTracer implements [relay.MetricsTracer], the only hook into a circuit's bytes.
type relayTracer struct{ *relayService }

// BytesTransferred is called between two steps of a circuit, so waiting here paces it.
func (t relayTracer) BytesTransferred(bytes int) {
	_ = t.host.Relay(t.host.ctx, bytes) // it fails only when the host closes
}

func (t relayTracer) ConnectionOpened()              { t.circuits.Add(1) }
func (t relayTracer) ConnectionClosed(time.Duration) { t.circuits.Add(-1) }

func (relayTracer) RelayStatus(bool)                           {}
func (relayTracer) ConnectionRequestHandled(circuitpb.Status)  {}
func (relayTracer) ReservationAllowed(bool)                    {}
func (relayTracer) ReservationClosed(int)                      {}
func (relayTracer) ReservationRequestHandled(circuitpb.Status) {}
