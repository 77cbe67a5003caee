// Package transport carries every Envelope between this peer and the others,
// and with the loop makes up the daemon's [protocol.Env].
//
// Each peer that is written to has an outbox, which is in one of three states:
// absent, dialling, or served by a stream. The first message starts the dial. A
// failed dial is told to the protocols, and a stream ends after a long silence.
// A [Link] is the same kind of stream with a stronger promise.
//
// The invariant is that the sender which the protocols are told is the one that
// libp2p has proven. Without it any member could make a ring drop another by
// saying goodbye in its name. relay_release1.go has the one exception, which
// applies to peers of release 1 alone. docs/internals/protocol.md is the specification.
package transport

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"peerd/internal/loop"
	"peerd/node/internal/metrics"
	"peerd/node/internal/p2p"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// maxEvents is how many events may wait for the loop before they hold up the host.
const maxEvents = 1024

// Config connects a [Transport] to the rest of its peer.
type Config struct {
	Host *p2p.Host
	Loop *loop.Loop
	// Misbehaved is told, outside the loop, of a peer that broke the protocol.
	Misbehaved func(who peer.ID, cause error)
	Metrics    *metrics.Metrics
}

// Receiver is a protocol's way in. Its functions run inside the loop, never
// within a call of [Transport.Send], and any of them may be nil.
type Receiver struct {
	// Handle sees every message, and ignores those of other protocols.
	Handle func(from protocol.PeerID, m *wire.Envelope)
	// Connected and Disconnected follow the connections to other peers.
	Connected, Disconnected func(protocol.PeerID)
	// Unreachable is told of a peer that could not be dialled. Stopped comes before
	// it if the peer's machine answered that nothing listens there.
	Unreachable, Stopped func(protocol.PeerID)
}

// Transport implements [protocol.Transport] on libp2p.
type Transport struct {
	cfg          Config
	env          protocol.Env
	ctx          context.Context
	cancel       context.CancelFunc
	running      sync.WaitGroup // goroutines other than the handlers of streams
	stopHandlers []func()
	events       event.Subscription
	release1     *release1

	// The rest is used inside the loop.
	receivers []Receiver
	started   bool
	outboxes  map[peer.ID]*outbox
	links     map[peer.ID]*Link
}

// New returns a transport that accepts streams, and dials nobody before
// [Transport.Start]. Call it before the host listens.
func New(cfg Config) (*Transport, error) {
	kinds := []any{new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerConnectednessChanged)}
	events, err := cfg.Host.EventBus().Subscribe(kinds, eventbus.BufSize(maxEvents))
	if err != nil {
		return nil, err
	}
	t := &Transport{cfg: cfg, events: events, outboxes: map[peer.ID]*outbox{}, links: map[peer.ID]*Link{}}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.env = protocol.Env{
		Self: protocol.PeerID(cfg.Host.ID()), Net: t, Clock: cfg.Loop, Disk: cfg.Loop, Calendar: cfg.Loop,
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
	t.release1 = newRelease1(t)
	t.stopHandlers = append(t.stopHandlers, cfg.Host.Handle(wire.EnvelopeProtocol, t.accept))
	return t, nil
}

// Env returns the peer's view of the world, for use inside the loop.
func (t *Transport) Env() protocol.Env { return t.env }

// Attach adds a protocol. Call it outside the loop.
func (t *Transport) Attach(r Receiver) {
	t.cfg.Loop.Do(func() { t.receivers = append(t.receivers, r) })
}

// Start lets the transport dial, and report connections. Call it inside the
// loop once the host listens, since a peer that is dialled earlier learns no
// address to answer to.
func (t *Transport) Start() {
	t.started = true
	t.running.Go(t.watch)
}

// Close ends all streams, and waits for their goroutines. The loop must have been closed.
func (t *Transport) Close() error {
	t.cancel()
	err := t.events.Close()
	for _, stop := range t.stopHandlers {
		stop()
	}
	t.running.Wait()
	return err
}

// Send implements [protocol.Transport].
func (t *Transport) Send(to protocol.PeerID, m *wire.Envelope) {
	id := peer.ID(to)
	switch link := t.links[id]; {
	case to == t.env.Self:
		t.cfg.Loop.Post(func() { t.dispatch(id, m) })
	case link != nil && familyOf(m) == overlayFamily:
		link.send(m)
	case t.release1.divert(id, m):
	default:
		t.enqueue(id, m)
	}
}

func (t *Transport) dispatch(from peer.ID, m *wire.Envelope) {
	for _, r := range t.receivers {
		if r.Handle != nil {
			r.Handle(protocol.PeerID(from), m)
		}
	}
}

// notify calls one of each receiver's functions, inside the loop.
func (t *Transport) notify(id peer.ID, choose func(Receiver) func(protocol.PeerID)) {
	for _, r := range t.receivers {
		if tell := choose(r); tell != nil {
			tell(protocol.PeerID(id))
		}
	}
}

func (t *Transport) watch() {
	for {
		select {
		case e := <-t.events.Out():
			t.cfg.Loop.Do(func() { t.onEvent(e) })
		case <-t.ctx.Done():
			return
		}
	}
}

func (t *Transport) onEvent(e any) {
	switch e := e.(type) {
	case event.EvtPeerIdentificationCompleted:
		newer := slices.Contains(e.Protocols, wire.EnvelopeProtocol)
		t.release1.onIdentified(e.Peer, newer)
		if newer || slices.Contains(e.Protocols, wire.RingProtocol) {
			t.notify(e.Peer, func(r Receiver) func(protocol.PeerID) { return r.Connected })
		}
	case event.EvtPeerConnectednessChanged:
		if e.Connectedness == network.NotConnected {
			t.notify(e.Peer, func(r Receiver) func(protocol.PeerID) { return r.Disconnected })
		}
	}
}
