// Package memnet is an in-memory network with a virtual clock, on which the
// protocols run as they do in the daemon. Events run one at a time, by due time
// and then in the order of their making, so a run can be replayed exactly.
package memnet

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// Latency is the time that a message takes, one way.
const Latency = time.Millisecond

// Handler takes in one peer's messages.
type Handler func(from protocol.PeerID, m *wire.Envelope)

// Net connects peers that are numbered from 0.
type Net struct {
	// GossipDelay is added to the latency of gossip. Set it before any is sent.
	GossipDelay time.Duration
	// Observe, if set, is told of every message as it is sent.
	Observe func(from, to int, m *wire.Envelope)
	// Delay, if set, takes the place of Latency. A negative delay loses the
	// message. It should return few distinct values, each of which costs memory.
	Delay func(from, to int) time.Duration
	// DiskDelay, if set, returns how long the next piece of work takes on the disk
	// of a [Net.Process]. Like Delay, it should return few distinct values.
	DiskDelay func(peer int) time.Duration

	ids      []protocol.PeerID
	handlers []Handler
	rng      *rand.Rand
	queue    queue
}

// New returns a network whose peers all draw from rng.
func New(peers int, rng *rand.Rand) *Net {
	n := &Net{ids: make([]protocol.PeerID, peers), handlers: make([]Handler, peers), rng: rng}
	for i := range n.ids {
		n.ids[i] = protocol.PeerID(Name(i))
	}
	return n
}

// Name turns a number into the bytes of a peer ID or a key.
func Name(number int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(number))) }

// Number undoes [Name]. It returns -1 for anything else.
func Number[S ~string](name S) int {
	if len(name) != 4 {
		return -1
	}
	return int(binary.BigEndian.Uint32([]byte(name)))
}

// ID returns a peer's ID.
func (n *Net) ID(peer int) protocol.PeerID { return n.ids[peer] }

// Env returns a peer's view of the network.
func (n *Net) Env(peer int) protocol.Env {
	return protocol.Env{Self: n.ids[peer], Net: &port{n, peer}, Clock: n, Rand: n.rng}
}

// Process returns an Env like [Net.Env] with a disk, and what crashes it: its
// timers and its disk work then never run, and the peer's messages are lost until
// the next [Net.Attach].
func (n *Net) Process(peer int) (env protocol.Env, crash func()) {
	p := &process{net: n, peer: peer}
	env = n.Env(peer)
	env.Clock, env.Disk = p, p
	return env, func() { p.crashed, n.handlers[peer] = true, nil }
}

// process is a clock and a disk that can stop.
type process struct {
	net     *Net
	peer    int
	crashed bool
}

func (p *process) Now() time.Time { return p.net.Now() }

func (p *process) After(d time.Duration, f func()) { p.net.queue.push(d, event{call: f, owner: p}) }

// Submit runs work halfway through the disk's delay, so that a crash can come
// before the work, or between the work and its completion.
func (p *process) Submit(work func() error, done func(error)) {
	var half time.Duration
	if p.net.DiskDelay != nil {
		half = p.net.DiskDelay(p.peer) / 2
	}
	p.After(half, func() {
		err := work()
		p.After(half, func() { done(err) })
	})
}

// Attach sets who gets a peer's messages. With nil, they are lost.
func (n *Net) Attach(peer int, h Handler) { n.handlers[peer] = h }

// Now implements [protocol.Clock].
func (n *Net) Now() time.Time { return time.Unix(0, int64(n.queue.now)) }

// After implements [protocol.Clock].
func (n *Net) After(d time.Duration, f func()) { n.queue.push(d, event{call: f}) }

// Run lets d pass.
func (n *Net) Run(d time.Duration) {
	end := n.queue.now + d
	n.runUntil(end)
	n.queue.now = end
}

// Drain runs until no message or timer is left.
func (n *Net) Drain() { n.runUntil(math.MaxInt64) }

func (n *Net) runUntil(end time.Duration) {
	for e, ok := n.queue.pop(end); ok; e, ok = n.queue.pop(end) {
		if e.call != nil {
			if e.owner == nil || !e.owner.crashed {
				e.call()
			}
		} else if handle := n.handlers[e.to]; handle != nil {
			handle(n.ids[e.from], e.message)
		}
	}
}

// port is one peer's [protocol.Transport].
type port struct {
	net  *Net
	peer int
}

func (p *port) RTT(protocol.PeerID) time.Duration {
	if p.net.Delay != nil {
		return 0
	}
	return 2 * Latency
}

func (p *port) Send(id protocol.PeerID, m *wire.Envelope) {
	n, to := p.net, Number(id)
	if to < 0 || to >= len(n.ids) {
		return
	}
	if n.Observe != nil {
		n.Observe(p.peer, to, m)
	}
	delay := Latency
	if n.Delay != nil {
		delay = n.Delay(p.peer, to)
		if delay < 0 {
			return
		}
	}
	if m.GetGossip() != nil {
		delay += n.GossipDelay
	}
	n.queue.push(delay, event{from: int32(p.peer), to: int32(to), message: m})
}
