package p2p

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
)

// A relay that loses power resets nothing. Its circuits would hang for over a minute,
// until the multiplexer's keep-alive fails, and a download gives up sooner than that.
const (
	// A peer that carries circuits, or ends one, is pinged when their traffic is followed by probeAfter of silence.
	probeAfter = 4 * time.Second
	// It is disconnected if nothing at all comes from it within probeTimeout.
	probeTimeout = 6 * time.Second
)

// prober finds dead connections under circuits. Without circuits it does nothing.
type prober struct {
	host *Host

	mu      sync.Mutex
	watched map[peer.ID]*watch
}

type watch struct {
	heard time.Time // when bytes last came, or the watch began
	used  bool      // a circuit has moved bytes since the last ping
}

// note is told of all bytes that move on a stream.
func (p *prober) note(id peer.ID, proto protocol.ID, received bool) {
	onCircuit := proto == circuit.ProtoIDv2Hop || proto == circuit.ProtoIDv2Stop
	if !onCircuit && !received {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.watched[id]
	if w == nil {
		if !onCircuit {
			return
		}
		w = &watch{heard: time.Now()}
		p.watched[id] = w
		p.host.spawn(func(ctx context.Context) { p.watch(ctx, id, w) })
	}
	w.used = w.used || onCircuit
	if received {
		w.heard = time.Now()
	}
}

// watch ends once a peer's circuits are quiet and it has answered a ping, or has failed to.
func (p *prober) watch(ctx context.Context, id peer.ID, w *watch) {
	for wait := probeAfter; sleep(ctx, wait); {
		p.mu.Lock()
		wait = probeAfter - time.Since(w.heard)
		w.used = wait > 0
		p.mu.Unlock()
		if wait > 0 {
			continue
		}
		asked := time.Now()
		timedOut := p.ping(ctx, id)

		p.mu.Lock()
		dead := timedOut && w.heard.Before(asked)
		done := dead || !w.used
		if done {
			delete(p.watched, id)
		}
		p.mu.Unlock()
		if dead {
			_ = p.host.Network().ClosePeer(id) // the connections are gone either way
		}
		if done {
			return
		}
		wait = probeAfter
	}
}

// ping reports whether a peer left a ping unanswered. A refusal is an answer.
func (p *prober) ping(ctx context.Context, id peer.ID) (timedOut bool) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(ctx, "a probe"), probeTimeout)
	defer cancel()
	<-ping.Ping(ctx, p.host.Host, id)
	return ctx.Err() != nil
}
