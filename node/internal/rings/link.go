package rings

import (
	"bufio"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxLinks bounds the peers that this one has streams to, and maxQueued the
	// messages that wait for one of them. More are lost, which the protocols expect.
	maxLinks  = 2048
	maxQueued = 256
	// A stream ends after idleAfter without a message. That outlasts the time
	// between two sweeps of the fingers, so an idle ring opens none.
	idleAfter    = 5 * time.Minute
	writeTimeout = 20 * time.Second
)

// outbox holds the messages on their way to one peer.
type outbox chan *wire.Envelope

// surroundings is the protocols' transport. They call it inside World.Do.
type surroundings struct{ *World }

func (s surroundings) RTT(to protocol.PeerID) time.Duration { return s.cfg.Host.RTT(peer.ID(to)) }

func (s surroundings) Send(to protocol.PeerID, m *wire.Envelope) {
	if to == s.env.Self {
		s.loop.Post(func() { s.handle(to, m) })
		return
	}
	id := peer.ID(to)
	out := s.links[id]
	if out == nil && s.joined && len(s.links) < maxLinks {
		out = make(outbox, maxQueued)
		s.links[id] = out
		s.running.Go(func() { s.connect(id, out) })
	}
	select {
	case out <- m:
	default:
	}
}

// stream is a libp2p stream whose opening has been exchanged.
type stream struct {
	network.Stream
	r *bufio.Reader
}

func (w *World) connect(id peer.ID, out outbox) {
	s, err := w.reach(id)
	if err == nil {
		w.serve(w.ctx, id, s, out)
		return
	}
	w.Do(func() {
		if w.links[id] != out { // the peer has reached this one meanwhile
			return
		}
		delete(w.links, id)
		for _, p := range w.places {
			if errors.Is(err, syscall.ECONNREFUSED) {
				p.Catalog.Stopped(protocol.PeerID(id))
			}
			p.Catalog.Unreachable(protocol.PeerID(id))
		}
	})
}

func (w *World) accept(ctx context.Context, raw network.Stream) {
	s, from := stream{raw, bufio.NewReader(raw)}, raw.Conn().RemotePeer()
	var open wire.RingOpen
	_ = s.SetDeadline(time.Now().Add(openTimeout)) // the exchange reports a dead stream
	if err := wire.Read(s.r, &open); err != nil {
		w.blame(s, err)
		return
	}
	if len(open.GetTo()) > 0 {
		w.relay(ctx, s, peer.ID(open.GetTo()))
		return
	}
	if len(open.GetFrom()) > 0 {
		from = peer.ID(open.GetFrom())
	}
	if from == w.cfg.Host.ID() || !w.cfg.Host.Admits(from) || wire.Write(s, &wire.RingOpen{}) != nil {
		return
	}
	// Answers go back the way that is known to work. What waits for another
	// stream is still sent there.
	var out outbox
	w.Do(func() {
		if w.links[from] != nil || len(w.links) < maxLinks {
			out = make(outbox, maxQueued)
			w.links[from] = out
		}
	})
	if out != nil {
		w.serve(ctx, from, s, out)
	}
}

// serve carries messages both ways until the stream ends.
func (w *World) serve(ctx context.Context, id peer.ID, s stream, out outbox) {
	ctx, cancel := context.WithCancel(ctx)
	defer p2p.Own(ctx, s)()
	written := make(chan struct{})
	go func() {
		defer close(written)
		defer cancel()
		w.write(ctx, s, out)
	}()
	for {
		_ = s.SetReadDeadline(time.Now().Add(idleAfter)) // the read reports a dead stream
		m := new(wire.Envelope)
		if err := wire.Read(s.r, m); err != nil {
			w.blame(s, err)
			break
		}
		w.Do(func() { w.handle(protocol.PeerID(id), m) })
	}
	w.Do(func() {
		if w.links[id] == out {
			delete(w.links, id)
		}
	})
	cancel()
	<-written
}

// blame falls on the peer at the stream's other end, since a relay checks what it passes on.
func (w *World) blame(s stream, err error) {
	if errors.Is(err, wire.ErrMalformed) {
		w.cfg.Misbehaved(s.Conn().RemotePeer(), err)
	}
}

// write sends whatever is waiting in one piece, until ctx or the stream ends.
func (w *World) write(ctx context.Context, s stream, out outbox) {
	for err := error(nil); err == nil; {
		var buf []byte
		select {
		case m := <-out:
			buf, err = wire.Append(buf, m)
		case <-ctx.Done():
			return
		}
		for err == nil && len(buf) < wire.MaxMessageBytes && len(out) > 0 {
			buf, err = wire.Append(buf, <-out)
		}
		if err == nil {
			w.cfg.Sent(len(buf))
			_ = s.SetWriteDeadline(time.Now().Add(writeTimeout)) // the write reports a dead stream
			_, err = s.Write(buf)
		}
	}
}
