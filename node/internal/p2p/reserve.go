package p2p

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	circuitpb "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/pb"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	// maxRelays is how many relays a peer announces, so that it outlives the loss of two.
	maxRelays = 3
	// reserveRetry is how long a relay that failed is left alone, and how often reservations are renewed if due.
	reserveRetry = time.Minute
)

// reservations keeps this peer's slots at relays, and announces them.
//
// It stands in for libp2p's AutoRelay, which waits for AutoNAT's verdict and uses
// only relays with public addresses. Here one peer is enough: if this one dialled it, and it saw
// the dial come from another address, it is both the proof of a NAT and a relay beyond it.
type reservations struct {
	host    *Host
	changed event.Emitter
	wake    chan struct{}

	mu       sync.Mutex
	slots    map[peer.ID]slot
	failedAt map[peer.ID]time.Time
}

type slot struct {
	addr  ma.Multiaddr // of the circuit
	since time.Time
}

func newReservations(h *Host) *reservations {
	return &reservations{host: h, wake: make(chan struct{}, 1), slots: map[peer.ID]slot{}, failedAt: map[peer.ID]time.Time{}}
}

// Relays lists the peers through which this one tells others to reach it.
func (h *Host) Relays() []peer.ID {
	r := h.reservations
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Sorted(maps.Keys(r.slots))
}

// addrs returns the circuits to announce.
func (r *reservations) addrs() (addrs []ma.Multiaddr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(r.slots)) {
		addrs = append(addrs, r.slots[id].addr)
	}
	return addrs
}

func (r *reservations) has(relay peer.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, ok := r.slots[relay]
	return ok
}

// review asks for a fresh look at the relays.
func (r *reservations) review() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// run keeps the slots until ctx ends. On a peer that needs none it never wakes.
func (r *reservations) run(ctx context.Context) {
	var again <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		case <-again:
		}
		r.expire()
		candidates := r.host.observed.beyondNAT()
		for _, conn := range candidates {
			if r.wants(conn.RemotePeer()) {
				r.reserve(ctx, conn.RemotePeer())
			}
		}
		again = nil
		if len(candidates) > 0 || len(r.addrs()) > 0 {
			again = time.After(reserveRetry)
		}
	}
}

// wants reports whether to make or renew a reservation at a peer now.
func (r *reservations) wants(relay peer.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.failedAt[relay]) < reserveRetry || !r.host.Newer(relay) {
		return false
	}
	if s, ok := r.slots[relay]; ok {
		return time.Since(s.since) > reservationTTL/2
	}
	return len(r.slots) < maxRelays
}

// reserve asks a connected peer for a slot, and announces it if there is room.
func (r *reservations) reserve(ctx context.Context, relay peer.ID) {
	ctx, cancel := context.WithTimeout(ctx, reserveTimeout)
	defer cancel()
	_, err := client.Reserve(network.WithNoDial(ctx, "a relay is connected"), boundStreams{r.host.Host}, peer.AddrInfo{ID: relay})
	// The library calls a reservation malformed if it has expired by this machine's clock.
	// The relay has made it all the same, and times it by its own.
	refusal, _ := errors.AsType[client.ReservationError](err)
	granted := err == nil || refusal.Status == circuitpb.Status_MALFORMED_MESSAGE
	addr := r.circuitAt(relay)

	r.mu.Lock()
	_, renewed := r.slots[relay]
	hasRoom := renewed || len(r.slots) < maxRelays
	switch {
	case !granted || addr == nil:
		r.failedAt[relay] = time.Now()
	case hasRoom:
		r.slots[relay] = slot{addr: addr, since: time.Now()}
		r.host.ConnManager().Protect(relay, relayTag)
	}
	r.mu.Unlock()
	r.announce()
}

// circuitAt returns the address at which a relay is most likely to be reached, or nil.
func (r *reservations) circuitAt(relay peer.ID) ma.Multiaddr {
	for _, conn := range r.host.Network().ConnsToPeer(relay) {
		if wasDialled(conn) {
			return circuitThrough(conn.RemoteMultiaddr(), relay)
		}
	}
	if addrs := r.host.BestAddrs(relay, 1); len(addrs) > 0 {
		return circuitThrough(addrs[0], relay)
	}
	return nil
}

// answer serves a relay that someone has asked for a circuit to this peer. The slot
// is announced, since others will have the same trouble, but it is not renewed.
func (r *reservations) answer(ctx context.Context, s network.Stream) {
	r.reserve(ctx, s.Conn().RemotePeer())
	r.review()
	_ = s.SetDeadline(time.Now().Add(reserveTimeout)) // the read reports a dead stream
	if s.CloseWrite() == nil {
		_, _ = s.Read(make([]byte, 1)) // a reset before the other end's would overtake the close
	}
}

// expire drops the slots that have run out, or whose relay has gone.
func (r *reservations) expire() {
	r.mu.Lock()
	before := len(r.slots)
	maps.DeleteFunc(r.slots, func(relay peer.ID, s slot) bool {
		return time.Since(s.since) > reservationTTL || r.host.Reach(relay) != Direct
	})
	maps.DeleteFunc(r.failedAt, func(_ peer.ID, at time.Time) bool { return time.Since(at) > reserveRetry })
	dropped := len(r.slots) < before
	r.mu.Unlock()
	if dropped {
		r.announce()
	}
}

// forget follows the end of a peer's last connection, with which a slot there ends too.
func (r *reservations) forget(relay peer.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.failedAt, relay)
	if s, ok := r.slots[relay]; ok {
		s.since = time.Time{}
		r.slots[relay] = s
		r.review()
	}
}

// announce has libp2p read this peer's addresses now, and not at its next tick. If they
// have changed, it tells the connected peers.
func (r *reservations) announce() {
	_ = r.changed.Emit(event.EvtAutoRelayAddrsUpdated{}) // it fails only when the host closes
}
