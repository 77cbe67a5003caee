package transport

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxOutboxes bounds the peers that this one has streams to, and maxQueued the
	// messages that wait for one of them. More are lost, which the protocols expect.
	maxOutboxes = 2048
	maxQueued   = 256
	// openTimeout bounds a dial, and then the opening of a stream.
	openTimeout = 10 * time.Second
	// A stream ends after idleTimeout without a message. That outlasts the time
	// between two sweeps of a ring's fingers, so an idle ring opens none.
	idleTimeout = 5 * time.Minute
	// An answer may be due for answerTimeout after a message was written.
	answerTimeout = 20 * time.Second
)

// outbox holds the messages on their way to one peer.
type outbox struct {
	peer  peer.ID
	queue chan *wire.Envelope

	// These are used inside the loop.
	ringContact bool    // a message of the rings has passed
	release1    bool    // the stream takes messages of the rings alone
	relayed     *stream // set if a relay of release 1 carries it
}

// newOutbox replaces a peer's outbox, or returns nil if there are too many.
func (t *Transport) newOutbox(id peer.ID) *outbox {
	old := t.outboxes[id]
	if old == nil && len(t.outboxes) >= maxOutboxes {
		return nil
	}
	out := &outbox{peer: id, queue: make(chan *wire.Envelope, maxQueued), ringContact: old != nil && old.ringContact}
	t.outboxes[id] = out
	return out
}

// removeOutbox reports whether out was still its peer's outbox.
func (t *Transport) removeOutbox(out *outbox) bool {
	current := t.outboxes[out.peer] == out
	if current {
		delete(t.outboxes, out.peer)
	}
	return current
}

// outboxFor returns a peer's outbox, and dials if there was none. It may return nil.
func (t *Transport) outboxFor(id peer.ID) *outbox {
	out := t.outboxes[id]
	if out != nil || !t.started {
		return out
	}
	out = t.newOutbox(id)
	if out != nil {
		t.running.Go(func() { t.connect(out) })
	}
	return out
}

func (t *Transport) enqueue(id peer.ID, m *wire.Envelope) {
	out := t.outboxFor(id)
	if out == nil {
		return
	}
	out.ringContact = out.ringContact || familyOf(m) == ringFamily
	select {
	case out.queue <- m:
	default:
	}
}

// connect finds a stream for an outbox and serves it, or tells the protocols that there is none.
func (t *Transport) connect(out *outbox) {
	s, err := t.open(out)
	switch {
	case err == nil:
		t.serve(t.ctx, s, out)
	case !errors.Is(err, errNoStreamNeeded):
		t.cfg.Loop.Do(func() { t.fail(out, err) })
	}
}

func (t *Transport) open(out *outbox) (*stream, error) {
	dial := t.startDial(out.peer)
	if s := t.release1.tryRelays(out, dial); s != nil {
		return s, nil
	}
	<-dial.done
	if dial.err != nil {
		return nil, dial.err
	}
	if t.cfg.Host.Release1(out.peer) { // which saves the round trip of a negotiation
		return t.release1.open(out)
	}
	ctx, cancel := context.WithTimeout(t.ctx, openTimeout)
	defer cancel()
	raw, err := t.cfg.Host.Stream(ctx, out.peer, wire.EnvelopeProtocol, false)
	if notSupported(err) {
		return t.release1.open(out)
	}
	if err != nil {
		return nil, err
	}
	return newStream(raw), nil
}

// dial is an attempt to connect. err is set when done is closed.
type dial struct {
	done chan struct{}
	err  error
}

func (t *Transport) startDial(id peer.ID) *dial {
	d := &dial{done: make(chan struct{})}
	t.running.Go(func() {
		defer close(d.done)
		ctx, cancel := context.WithTimeout(t.ctx, openTimeout)
		defer cancel()
		d.err = t.cfg.Host.Dial(ctx, id)
	})
	return d
}

// endsWithin waits for the dial, and reports whether it has ended.
func (d *dial) endsWithin(patience time.Duration) bool {
	select {
	case <-d.done:
		return true
	case <-time.After(patience):
		return false
	}
}

func (t *Transport) fail(out *outbox, cause error) {
	if !t.removeOutbox(out) { // the peer has reached this one meanwhile
		return
	}
	if errors.Is(cause, syscall.ECONNREFUSED) {
		t.notify(out.peer, func(r Receiver) func(protocol.PeerID) { return r.Stopped })
	}
	t.notify(out.peer, func(r Receiver) func(protocol.PeerID) { return r.Unreachable })
}

// accept serves a stream that another peer opened. Answers go back on it, since
// it is known to work. What waits for an earlier stream is still sent there.
func (t *Transport) accept(ctx context.Context, raw network.Stream) {
	s := newStream(raw)
	var out *outbox
	t.cfg.Loop.Do(func() { out = t.newOutbox(s.sender) })
	if out != nil {
		t.serve(ctx, s, out)
	}
}

// serve carries messages both ways until the stream ends.
func (t *Transport) serve(ctx context.Context, s *stream, out *outbox) {
	s.idleTimeout = idleTimeout
	t.carry(ctx, s, out.queue, func(m *wire.Envelope) {
		out.ringContact = out.ringContact || familyOf(m) == ringFamily
		t.dispatch(s.sender, m)
	})
	t.cfg.Loop.Do(func() {
		// Somebody may be waiting for an answer. If the peer has died, a dial says
		// so at once, where a timeout would take seconds.
		if t.removeOutbox(out) && time.Since(s.lastWrite) < answerTimeout {
			t.outboxFor(out.peer)
		}
	})
}
