package overlay

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxQueued bounds the messages that wait for one peer.
	maxQueued = 1024
	// maxDirect bounds the streams to peers that are not neighbours; each is
	// closed after directIdle without a message.
	maxDirect    = 64
	directIdle   = 10 * time.Second
	maxSampling  = 16 // DHT look-ups for random peers at once
	writeTimeout = 20 * time.Second
	openTimeout  = 5 * time.Second
)

// A peer sends at most maxWalkerRate messages of walkers a second over a link
// and drops the rest, so that passing on a flood is no offence. Twice that, with
// a burst that allows for bunching on the way, is one.
const (
	maxWalkerRate = 1000
	floodBurst    = 10 * maxWalkerRate
	// maxMessageRate is how fast a stream's messages of any kind are read.
	maxMessageRate = 20000
)

// ErrFlood means that a peer sent more walkers than the protocol allows.
var ErrFlood = errors.New("a flood of searches")

// outbox holds the messages on their way to one peer.
type outbox chan *wire.Envelope

// world is the protocols' transport and clock. They call it with Overlay.mu held.
type world struct{ *Overlay }

func (world) Now() time.Time { return time.Now() }

func (w world) After(d time.Duration, f func()) { time.AfterFunc(d, func() { w.locked(f) }) }

func (w world) RTT(to protocol.PeerID) time.Duration {
	if l := w.links[peer.ID(to)]; l != nil {
		return l.rtt
	}
	return 0
}

func (w world) Send(to protocol.PeerID, m *wire.Envelope) {
	id := peer.ID(to)
	l, out := w.links[id], w.direct[id]
	if l != nil {
		if out = l.out; m.GetWalkers() != nil && !l.walkers.Allow() {
			return
		}
	} else if out == nil && len(w.direct) < maxDirect {
		out = make(outbox, maxQueued/16)
		w.direct[id] = out
		w.running.Go(func() { w.sendDirect(id, out) })
	}
	select {
	case out <- m:
	default:
		if l != nil {
			l.end() // a link loses no message: it goes down instead
		}
	}
}

// write sends m and whatever else is waiting, in one piece.
func (o *Overlay) write(s network.Stream, m *wire.Envelope, out outbox) (err error) {
	var buf []byte
	for m != nil && err == nil {
		before := len(buf)
		buf, err = wire.Append(buf, m)
		o.count(m, len(buf)-before)
		if m = nil; len(buf) < wire.MaxMessageBytes && len(out) > 0 {
			m = <-out
		}
	}
	if err == nil {
		_ = s.SetWriteDeadline(time.Now().Add(writeTimeout)) // the write reports a dead stream
		_, err = s.Write(buf)
	}
	return err
}

func (o *Overlay) count(m *wire.Envelope, bytes int) {
	envelope := m.ProtoReflect()
	kind := string(envelope.WhichOneof(envelope.Descriptor().Oneofs().Get(0)).Name())
	o.cfg.Metrics.OverlayMessages.WithLabelValues(kind).Inc()
	o.cfg.Metrics.OverlayBytes.WithLabelValues(kind).Add(float64(bytes))
	if m.GetWalkers() != nil {
		o.cfg.Metrics.WalkerMessages.Inc()
	}
}

// read hands a stream's messages to the protocols until it ends.
func (o *Overlay) read(s network.Stream, r *bufio.Reader, idle time.Duration, current func() bool) {
	from := s.Conn().RemotePeer()
	pace, walkers := rate.NewLimiter(maxMessageRate, maxMessageRate), rate.NewLimiter(2*maxWalkerRate, floodBurst)
	for pace.Wait(o.ctx) == nil {
		if idle > 0 {
			_ = s.SetReadDeadline(time.Now().Add(idle)) // the read reports a dead stream
		}
		m := new(wire.Envelope)
		if err := wire.Read(r, m); err != nil {
			if errors.Is(err, wire.ErrMalformed) {
				o.cfg.Misbehaved(from, err)
			}
			return
		}
		if m.GetWalkers() != nil && !walkers.Allow() {
			o.cfg.Misbehaved(from, ErrFlood)
			return
		}
		o.locked(func() {
			if current() {
				o.gossip.Handle(protocol.PeerID(from), m)
				o.walk.Handle(protocol.PeerID(from), m)
			}
		})
	}
}

func (o *Overlay) sendDirect(to peer.ID, out outbox) {
	defer o.locked(func() { delete(o.direct, to) })
	ctx, cancel := context.WithTimeout(o.ctx, openTimeout)
	defer cancel()
	s, err := o.cfg.Host.Stream(ctx, to, wire.MessageProtocol, true)
	if err != nil {
		return
	}
	defer p2p.Own(o.ctx, s)()
	for err == nil {
		select {
		case m := <-out:
			err = o.write(s, m, out)
		case <-time.After(directIdle):
			return
		case <-o.ctx.Done():
			return
		}
	}
}

func (o *Overlay) receiveDirect(_ context.Context, s network.Stream) {
	o.read(s, bufio.NewReader(s), 2*directIdle, func() bool { return true })
}

// sample draws a peer from the whole network: the one closest to a random key.
func (o *Overlay) sample(found func(protocol.PeerID)) {
	if !o.sampling.TryAcquire(1) {
		return
	}
	o.running.Go(func() {
		defer o.sampling.Release(1)
		ctx, cancel := context.WithTimeout(o.ctx, openTimeout)
		defer cancel()
		if closest, _ := o.cfg.Host.DHT.GetClosestPeers(ctx, rand.Text()); len(closest) > 0 {
			// Any of the closest will do, and evens out the gaps between IDs.
			o.locked(func() { found(protocol.PeerID(closest[mathrand.IntN(len(closest))])) })
		}
	})
}
