package p2p

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/metrics"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"peerd/protocol/wire"
)

// A connection costs about 150 KiB and its keep-alives, and look-ups leave many
// behind. libp2p's own manager does not know which are in use, so a peer closes
// the silent ones itself.
const (
	// It keeps fewConnections however silent, so a small network stays fully connected.
	fewConnections = 24
	// Others go after shortSilence. Those of the rings outlast the steps between
	// two pings and, up to manyConnections, those between two sweeps of the fingers.
	manyConnections = 64
	shortSilence    = 25 * time.Second
	pingSteps       = 6
	sweepSteps      = 75
	reapEvery       = 10 * time.Second
)

// activity notes when bytes last moved on any stream with each peer. The swarm
// calls only the methods that report.
type activity struct {
	metrics.Reporter
	prober *prober

	mu   sync.Mutex
	last map[peer.ID]time.Time
}

func (*activity) LogSentMessage(int64) {}
func (*activity) LogRecvMessage(int64) {}

func (a *activity) LogSentMessageStream(bytes int64, proto protocol.ID, id peer.ID) {
	a.note(bytes, proto, id, false)
}

func (a *activity) LogRecvMessageStream(bytes int64, proto protocol.ID, id peer.ID) {
	a.note(bytes, proto, id, true)
}

func (a *activity) note(bytes int64, proto protocol.ID, id peer.ID, received bool) {
	if bytes == 0 {
		return
	}
	a.prober.note(id, proto, received)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.last[id] = time.Now()
}

// surplus returns those of the connected peers to part with, and forgets all others.
func (a *activity) surplus(connected []peer.ID, now time.Time, step time.Duration, useOf func(peer.ID) use) (ids []peer.ID) {
	last := make(map[peer.ID]time.Time, len(connected))
	a.mu.Lock()
	for _, id := range connected {
		last[id] = a.last[id]
		if last[id].IsZero() {
			last[id] = now
		}
	}
	a.last = maps.Clone(last)
	a.mu.Unlock()
	slices.SortFunc(connected, func(x, y peer.ID) int { return last[x].Compare(last[y]) })
	for _, id := range connected {
		left, silence := len(connected)-len(ids), now.Sub(last[id])
		if left <= fewConnections || silence <= shortSilence {
			break
		}
		crowded := left > manyConnections && silence > pingSteps*step
		ringsAreDone := crowded || silence > sweepSteps*step
		if u := useOf(id); u == lookups || u == rings && ringsAreDone {
			ids = append(ids, id)
		}
	}
	return ids
}

// Silent reports whether a connection, open or just closed, had been unused for
// long enough that either end may have closed it for that.
func (h *Host) Silent(id peer.ID) bool {
	h.activity.mu.Lock()
	defer h.activity.mu.Unlock()
	last, known := h.activity.last[id]
	return known && time.Since(last) > shortSilence-time.Second
}

// RunReaper closes silent connections until ctx ends.
func (h *Host) RunReaper(ctx context.Context, ringStep time.Duration) {
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-time.After(reapEvery):
			for _, id := range h.activity.surplus(h.Network().Peers(), now, ringStep, h.useOf) {
				_ = h.Network().ClosePeer(id) // the connections are gone either way
			}
		}
	}
}

// use is the most that a connection's streams ask of it.
type use int

const (
	lookups use = iota
	rings       // their streams stay open between uses, and are opened again on demand
	needed      // by a link, a transfer, a request or a reservation
)

func (h *Host) useOf(id peer.ID) (u use) {
	if h.reservations.has(id) || h.relay.hasReservation(id) {
		return needed
	}
	for _, conn := range h.Network().ConnsToPeer(id) {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == wire.EnvelopeProtocol || s.Protocol() == wire.RingProtocol {
				u = rings
			} else if !strings.HasPrefix(string(s.Protocol()), wire.DHTPrefix+"/kad/") {
				return needed
			}
		}
	}
	return u
}
