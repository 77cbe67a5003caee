package faults

import (
	"slices"
	"time"

	"peerd/internal/lab/sim/memnet"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// dialTimeout is how long a peer waits before it gives up on one that is cut off.
	dialTimeout = 5 * time.Second
	// redialAfter is how long two peers take to connect once they can, and
	// silenceNoticedAfter how long a connection outlasts the network under it.
	redialAfter         = 500 * time.Millisecond
	silenceNoticedAfter = 10 * time.Second
	// overlayReach is how many peers on each side, by number, are a peer's neighbours.
	overlayReach = 2
)

// jitter has the delays of messages while they are being reordered.
var jitter = []time.Duration{time.Millisecond, 3 * time.Millisecond, 20 * time.Millisecond, 150 * time.Millisecond, 900 * time.Millisecond}

// pair is a direction between two machines.
type pair struct{ from, to int }

// network carries messages as the daemon's transport does, and fails as a real one can.
type network struct {
	*world
	// cuts counts the faults that block each direction.
	cuts map[pair]int
	// loss is the share of messages that are lost, and reordering counts the faults that delay them at random.
	loss       float64
	reordering int
	// connected has both directions of each connection, and dialling the dials that will time out.
	connected, dialling map[pair]bool
}

func newNetwork(w *world) *network {
	return &network{world: w, cuts: map[pair]int{}, connected: map[pair]bool{}, dialling: map[pair]bool{}}
}

func (n *network) open(from, to int) bool { return n.cuts[pair{from, to}] == 0 }

// reachable reports whether a stream could run between two machines now.
func (n *network) reachable(a, b int) bool {
	return n.machines[a].up() && n.machines[b].up() && n.open(a, b) && n.open(b, a)
}

func (n *network) neighbours(a, b int) bool {
	apart := (a - b + len(n.machines)) % len(n.machines)
	return min(apart, len(n.machines)-apart) <= overlayReach
}

// port is one process's [protocol.Transport].
type port struct{ *process }

func (p port) RTT(protocol.PeerID) time.Duration { return 2 * memnet.Latency }

func (p port) Send(id protocol.PeerID, m *wire.Envelope) {
	to := memnet.Number(id)
	if !p.dead && to >= 0 && to < len(p.world.machines) {
		p.world.net.send(p.process, p.world.machines[to], m)
	}
}

func (n *network) send(sender *process, to *machine, m *wire.Envelope) {
	way := pair{sender.number, to.number}
	n.record(way, m)
	delay, receiver := memnet.Latency, to.process
	switch {
	case way.from == way.to:
		delay = 0
	case !n.open(way.from, way.to):
		n.failDial(sender, way)
		return
	case receiver == nil:
		n.refuse(sender, way)
		return
	case n.onLink(way, m): // a link loses and reorders nothing
	case n.rng.Float64() < n.loss:
		return
	case n.reordering > 0:
		delay = jitter[n.rng.IntN(len(jitter))]
	}
	n.events.After(delay, func() {
		if !receiver.dead {
			receiver.handle(sender.env.Self, m)
		}
	})
}

func (n *network) onLink(way pair, m *wire.Envelope) bool {
	switch m.GetBody().(type) {
	case *wire.Envelope_Ring, *wire.Envelope_Catalog, *wire.Envelope_Index, *wire.Envelope_Copies, *wire.Envelope_Inventories:
		return false
	}
	return n.neighbours(way.from, way.to)
}

// refuse answers a dial to a peer that is not running. A machine that is off says nothing.
func (n *network) refuse(sender *process, way pair) {
	if n.machines[way.to].poweredOff || !n.open(way.to, way.from) {
		n.failDial(sender, way)
		return
	}
	sender.env.Clock.After(2*memnet.Latency, func() { sender.unreachable(n.events.ID(way.to), true) })
}

// failDial lets a dial time out. Over a connection that still stands, a message just vanishes.
func (n *network) failDial(sender *process, way pair) {
	if n.connected[way] || n.dialling[way] {
		return
	}
	n.dialling[way] = true
	n.events.After(dialTimeout, func() {
		delete(n.dialling, way)
		if !sender.dead && !n.reachable(way.from, way.to) {
			sender.unreachable(n.events.ID(way.to), false)
		}
	})
}

// changed follows every start, stop, cut and healing. Connections catch up a little later.
func (n *network) changed() {
	n.events.After(redialAfter, func() { n.eachPair(n.connectIfReachable) })
	n.events.After(silenceNoticedAfter, func() {
		n.eachPair(func(a, b int) {
			if !n.reachable(a, b) {
				n.disconnect(a, b)
			}
		})
	})
}

func (n *network) eachPair(visit func(a, b int)) {
	for a := range n.machines {
		for b := range a {
			visit(a, b)
		}
	}
}

func (n *network) connectIfReachable(a, b int) {
	if n.connected[pair{a, b}] || !n.reachable(a, b) {
		return
	}
	n.connected[pair{a, b}], n.connected[pair{b, a}] = true, true
	n.machines[a].process.connected(n.events.ID(b), n.neighbours(a, b))
	n.machines[b].process.connected(n.events.ID(a), n.neighbours(a, b))
}

func (n *network) disconnect(a, b int) {
	for _, way := range []pair{{a, b}, {b, a}} {
		if !n.connected[way] {
			continue
		}
		delete(n.connected, way)
		if p := n.machines[way.from].process; p != nil {
			p.disconnected(n.events.ID(way.to))
		}
	}
}

// dropConnections ends all connections of a machine at once.
func (n *network) dropConnections(of int) {
	for other := range n.machines {
		n.disconnect(of, other)
	}
}

// peersOf lists the peers that a machine is connected to.
func (n *network) peersOf(number int) (ids []protocol.PeerID) {
	for other := range n.machines {
		if n.connected[pair{number, other}] {
			ids = append(ids, n.events.ID(other))
		}
	}
	return ids
}

// cut blocks messages from some machines to the rest, and with bothWays also back.
func (n *network) cut(side []int, bothWays bool) (heal func()) {
	var ways []pair
	for _, from := range side {
		for to := range n.machines {
			if slices.Contains(side, to) {
				continue
			}
			ways = append(ways, pair{from, to})
			if bothWays {
				ways = append(ways, pair{to, from})
			}
		}
	}
	count := func(step int) {
		for _, way := range ways {
			n.cuts[way] += step
			if n.cuts[way] == 0 {
				delete(n.cuts, way)
			}
		}
		n.changed()
	}
	count(+1)
	return func() { count(-1) }
}
