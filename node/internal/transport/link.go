package transport

import (
	"bufio"
	"context"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"peerd/protocol/wire"
)

// maxQueuedOnLink bounds the messages that wait for a neighbour.
const maxQueuedOnLink = 1024

// Link carries gossip and walk between two neighbours. It keeps their order, and
// goes down rather than lose one, since filters are sent as changes. Walkers
// beyond their rate limit are the exception.
//
// Other messages do not use it, so a burst of them cannot take it down.
type Link struct {
	transport *Transport
	peer      peer.ID
	queue     chan *wire.Envelope
	walkers   *rate.Limiter
	ctx       context.Context
	cancel    context.CancelFunc
}

// NewLink makes a peer a neighbour. Messages wait for [Link.Serve]. Call it
// inside the loop, after closing any earlier link to that peer.
func (t *Transport) NewLink(id peer.ID) *Link {
	l := &Link{
		transport: t, peer: id, queue: make(chan *wire.Envelope, maxQueuedOnLink),
		walkers: rate.NewLimiter(maxWalkerRate, 2*maxWalkerRate),
	}
	l.ctx, l.cancel = context.WithCancel(t.ctx)
	t.links[id] = l
	return l
}

// Serve carries the link's messages on a stream, of which r has read the
// opening. It returns when the link is down. A dead peer is noticed by the
// keep-alive of the connection below.
func (l *Link) Serve(raw network.Stream, r *bufio.Reader) {
	t := l.transport
	t.carry(l.ctx, &stream{Stream: raw, reader: r, sender: l.peer}, l.queue, func(m *wire.Envelope) {
		if t.links[l.peer] == l { // a message of an earlier link must not follow those of a later one
			t.dispatch(l.peer, m)
		}
	})
}

// Close takes the link down. Call it once, inside the loop.
func (l *Link) Close() {
	l.cancel()
	delete(l.transport.links, l.peer)
}

func (l *Link) send(m *wire.Envelope) {
	if l.ctx.Err() != nil || m.GetWalkers() != nil && !l.walkers.Allow() {
		return
	}
	select {
	case l.queue <- m:
	default:
		l.cancel()
	}
}
