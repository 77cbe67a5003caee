package transport

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pprotocol "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxSingleStreams bounds the streams that each take one message to a peer of release 1.
	maxSingleStreams = 1024
	// firstAdaptedCall starts the numbers given to requests that came without one,
	// far from those that a peer chooses itself.
	firstAdaptedCall = 1 << 63
)

var errNoStreamNeeded = errors.New("no message waits for the stream")

// release1 speaks to peers that do not know [wire.EnvelopeProtocol]. Messages of
// the rings keep their outbox, on a stream of [wire.RingProtocol]. Any other gets
// a stream to itself.
type release1 struct {
	*Transport
	newer    newerPeers
	relaying chan struct{} // holds a token for each stream that this peer relays

	// The rest is used inside the loop.
	singleStreams     int
	asked             map[copiesCall]bool                 // requests whose streams are open
	replies           map[copiesCall]chan *wire.CopyReply // the streams that wait for this peer's reply
	lastCall          uint64
	copiesUnreachable func(protocol.PeerID)
}

type copiesCall struct {
	peer   peer.ID
	number uint64
}

func newRelease1(t *Transport) *release1 {
	r := &release1{
		Transport: t, relaying: make(chan struct{}, maxRelaying), lastCall: firstAdaptedCall,
		asked: map[copiesCall]bool{}, replies: map[copiesCall]chan *wire.CopyReply{},
		copiesUnreachable: func(protocol.PeerID) {},
	}
	t.stopHandlers = append(t.stopHandlers, t.cfg.Host.Handle(wire.RingProtocol, r.acceptRing), t.cfg.Host.Handle(wire.MessageProtocol, r.acceptMessages))
	return r
}

// AttachCopies is [Transport.Attach] for the copies. They hear of more failures
// than other protocols do: a peer of release 1 that only the rings' relay
// reaches is out of their reach.
func (t *Transport) AttachCopies(handle func(from protocol.PeerID, m *wire.Envelope), unreachable func(protocol.PeerID)) {
	t.Attach(Receiver{Handle: handle, Unreachable: unreachable})
	t.cfg.Loop.Do(func() {
		t.release1.copiesUnreachable = unreachable
		t.stopHandlers = append(t.stopHandlers, t.cfg.Host.Handle(wire.CopiesProtocol, t.release1.acceptCopies))
	})
}

func notSupported(err error) bool {
	return errors.Is(err, multistream.ErrNotSupported[libp2pprotocol.ID]{})
}

// open opens the stream of an outbox whose peer is connected.
func (r *release1) open(out *outbox) (*stream, error) {
	needed := false
	r.cfg.Loop.Do(func() {
		r.convert(out)
		needed = len(out.queue) > 0
		if !needed {
			r.removeOutbox(out)
		}
	})
	if !needed {
		return nil, errNoStreamNeeded
	}
	return r.openRing(out.peer, &wire.RingOpen{}, openTimeout)
}

// convert leaves only messages of the rings in an outbox that has no writer yet.
func (r *release1) convert(out *outbox) {
	out.release1 = true
	for range len(out.queue) {
		m := <-out.queue
		if familyOf(m) == ringFamily {
			out.queue <- m
		} else {
			r.sendSingle(out.peer, m)
		}
	}
}

// divert takes a message that needs a stream of release 1, and reports whether it did.
func (r *release1) divert(to peer.ID, m *wire.Envelope) bool {
	if reply := m.GetCopies().GetReply(); reply != nil {
		call := copiesCall{to, m.GetCopies().GetCall()}
		if waiting := r.replies[call]; waiting != nil {
			delete(r.replies, call)
			waiting <- reply
			return true
		}
	}
	out := r.outboxes[to]
	if out == nil || !out.release1 {
		return false
	}
	if r.newer.has(to) {
		// Just after an upgrade, one of two newer peers took the other for release 1. The
		// other may be sending requests in envelopes, whose replies have no way here.
		r.removeOutbox(out)
		return false
	}
	single := familyOf(m) != ringFamily
	if single {
		r.sendSingle(to, m)
	}
	return single
}

func (r *release1) sendSingle(to peer.ID, m *wire.Envelope) {
	switch {
	case r.singleStreams >= maxSingleStreams:
	case familyOf(m) == overlayFamily:
		r.sendMessage(to, m)
	case m.GetCopies().GetRequest() != nil:
		r.askCopies(copiesCall{to, m.GetCopies().GetCall()}, m.GetCopies().GetRequest())
	}
}

// withStream runs use on a new stream, and then done inside the loop.
func (r *release1) withStream(to peer.ID, p libp2pprotocol.ID, use func(*stream) error, done func(error)) {
	r.singleStreams++
	r.running.Go(func() {
		ctx, cancel := context.WithTimeout(r.ctx, answerTimeout)
		defer cancel()
		raw, err := r.cfg.Host.Stream(ctx, to, p, true)
		if err == nil {
			defer p2p.Own(ctx, raw)()
			err = use(newStream(raw))
		}
		r.cfg.Loop.Do(func() {
			r.singleStreams--
			done(err)
		})
	})
}

// awaitEnd waits for the other end to finish, since a reset would overtake what was written.
func (s *stream) awaitEnd() { _, _ = s.reader.Peek(1) }

func (r *release1) sendMessage(to peer.ID, m *wire.Envelope) {
	r.withStream(to, wire.MessageProtocol, func(s *stream) error {
		defer s.awaitEnd()
		return errors.Join(r.writeBatch(s, m, nil), s.CloseWrite())
	}, func(error) {}) // delivery is best effort
}

func (r *release1) acceptMessages(ctx context.Context, raw network.Stream) {
	s := newStream(raw)
	s.idleTimeout = answerTimeout
	r.read(ctx, s, func(m *wire.Envelope) { r.dispatch(s.sender, m) })
}

func (r *release1) askCopies(call copiesCall, request *wire.CopyRequest) {
	if r.asked[call] { // a stream loses nothing, so a repeat would only add work
		return
	}
	r.asked[call] = true
	reply := new(wire.CopyReply)
	r.withStream(call.peer, wire.CopiesProtocol, func(s *stream) error {
		if err := wire.Write(s, request); err != nil {
			return err
		}
		return r.receive(s, reply)
	}, func(err error) {
		delete(r.asked, call)
		if err != nil {
			r.copiesUnreachable(protocol.PeerID(call.peer))
			return
		}
		r.dispatch(call.peer, copiesEnvelope(&wire.Copies{Call: call.number, Body: &wire.Copies_Reply{Reply: reply}}))
	})
}

func (r *release1) acceptCopies(ctx context.Context, raw network.Stream) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	defer p2p.Own(ctx, raw)()
	s, request := newStream(raw), new(wire.CopyRequest)
	if r.receive(s, request) != nil {
		return
	}
	call, replied := copiesCall{peer: s.sender}, make(chan *wire.CopyReply, 1)
	r.cfg.Loop.Do(func() {
		r.lastCall++
		call.number = r.lastCall
		r.replies[call] = replied
		r.dispatch(call.peer, copiesEnvelope(&wire.Copies{Call: call.number, Body: &wire.Copies_Request{Request: request}}))
	})
	select {
	case reply := <-replied:
		if wire.Write(s, reply) == nil {
			s.awaitEnd()
		}
	case <-ctx.Done():
		r.cfg.Loop.Do(func() { delete(r.replies, call) })
	}
}

func copiesEnvelope(m *wire.Copies) *wire.Envelope {
	return &wire.Envelope{Body: &wire.Envelope_Copies{Copies: m}}
}

// openRing opens a stream of the rings to a connected peer.
func (r *release1) openRing(id peer.ID, open *wire.RingOpen, timeout time.Duration) (*stream, error) {
	ctx, cancel := context.WithTimeout(r.ctx, timeout)
	defer cancel()
	raw, err := r.cfg.Host.Stream(ctx, id, wire.RingProtocol, false)
	if err != nil {
		return nil, err
	}
	s := newStream(raw)
	keep := context.AfterFunc(ctx, func() { _ = raw.Reset() })
	if err := wire.Write(s, open); err != nil {
		return nil, err
	}
	if err := r.receive(s, new(wire.RingOpen)); err != nil {
		return nil, err
	}
	if !keep() {
		return nil, ctx.Err()
	}
	return s, nil
}

func (r *release1) acceptRing(ctx context.Context, raw network.Stream) {
	s, open := newStream(raw), new(wire.RingOpen)
	_ = s.SetDeadline(time.Now().Add(openTimeout)) // the exchange reports a dead stream
	switch err := r.receive(s, open); {
	case err != nil:
	case len(open.GetTo()) > 0:
		r.relay(ctx, s, peer.ID(open.GetTo()))
	case len(open.GetFrom()) > 0:
		r.acceptRelayed(ctx, s, peer.ID(open.GetFrom()))
	case wire.Write(s, &wire.RingOpen{}) == nil:
		r.serveRing(ctx, s)
	}
}

func (r *release1) serveRing(ctx context.Context, s *stream) {
	var out *outbox
	r.cfg.Loop.Do(func() {
		out = r.newOutbox(s.sender)
		if out == nil {
			return
		}
		out.release1 = true
		if s.sender != s.Conn().RemotePeer() {
			out.relayed = s
		}
	})
	if out != nil {
		r.serve(ctx, s, out)
	}
}
