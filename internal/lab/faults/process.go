package faults

import (
	"context"
	"log/slog"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/ringset"
	"peerd/internal/usecase"
	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/gossip"
	"peerd/protocol/ring"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

// repairAfter is every peer's --repair-after. It is short, so that repairs happen while faults go on.
const repairAfter = 15 * time.Second

// process is one run of the daemon on a machine. It wires the same parts together as package node does.
type process struct {
	*machine
	env protocol.Env
	// clockBase is where its steady clock began: at the machine's date, as the daemon's does.
	clockBase time.Time
	timers    protocol.Clock
	endTimers func()
	dead      bool

	// shared has the split files of which it has parts. outbox counts the puts that are
	// sending each part, and unpinning the commands that are ending each pin.
	shared            map[cid.Cid]bool
	outbox, unpinning map[cid.Cid]int

	peer   *usecase.Peer
	gossip *gossip.Gossip
	walk   *walk.Walk
}

func newProcess(m *machine) (p *process, err error) {
	w := m.world
	p = &process{machine: m, clockBase: epoch.Add(m.skew)}
	p.shared, p.outbox, p.unpinning = map[cid.Cid]bool{}, map[cid.Cid]int{}, map[cid.Cid]int{}
	p.env, p.endTimers = w.events.Process(m.number)
	p.timers = p.env.Clock
	p.env.Net, p.env.Clock, p.env.Calendar = port{p}, p, m

	p.gossip = gossip.New(p.env, overlayStore{p})
	p.walk = walk.New(walk.Config{Env: p.env, Gossip: p.gossip, Store: overlayStore{p}, Settings: walkSettings})
	p.peer, err = usecase.New(usecase.Config{
		Env: p.env, Log: slog.New(traceHandler{p}), Table: m.disk.table, Signer: recordSigner{p.env.Self}, Files: files{m.disk},
		Capacity: m.disk.capacity, Announce: p.announce, InventoryAfter: w.inventoryAfter,
		Rings: ringset.Config{Network: connections{p}, Step: ring.DefaultStep, Fault: m.disk.fault, Returning: m.started},
		Copies: copies.MachineConfig{
			Signer: manifestSigner{p.env.Self}, Storage: copyStorage{m.disk}, Saved: copyStorage{m.disk}.saved,
			Fetch: p.fetchCopy, Peers: p.knownPeers, Candidates: p.candidates,
			Shared:     func(root cid.Cid, _ int64, held bool) { p.shared[root] = held },
			Misbehaved: func(_ peer.ID, cause error) { w.fail(Runs, "%s blames an honest peer: %v", m, cause) },
		},
	})
	return p, err
}

// walkSettings are the daemon's defaults.
var walkSettings = func() walk.Settings {
	replication, _ := policy.ParseReplication(policy.DefaultReplication) // the defaults parse
	forwarding, _ := policy.ParseForwarding(policy.DefaultForwarding)
	return walk.Settings{Replication: replication, Forwarding: forwarding, Walkers: 16, TTL: 100}
}()

// Now implements [protocol.Clock].
func (p *process) Now() time.Time { return p.clockBase.Add(p.world.now()) }

// After implements [protocol.Clock].
func (p *process) After(d time.Duration, f func()) { p.timers.After(d, f) }

func (p *process) start(first bool) {
	p.peer.Copies.Set(copies.Settings{RepairAfter: repairAfter, AbandonAfter: abandonAfter, Allowed: func(peer.ID) bool { return true }})
	p.peer.Start(first)
}

func (p *process) kill() {
	p.dead = true
	p.endTimers()
	p.peer.Kill()
}

func (p *process) handle(from protocol.PeerID, m *wire.Envelope) {
	p.gossip.Handle(from, m)
	p.walk.Handle(from, m)
	p.peer.Handle(from, m)
}

func (p *process) connected(id protocol.PeerID, neighbour bool) {
	if neighbour {
		p.gossip.Up(id)
	}
	p.peer.Connected(id)
	p.peer.Copies.Met(peer.ID(id))
}

func (p *process) disconnected(id protocol.PeerID) {
	p.gossip.Down(id)
	p.peer.Rings.Disconnected(id)
}

// unreachable follows a failed dial. A refused one shows that the peer has stopped.
func (p *process) unreachable(id protocol.PeerID, refused bool) {
	if refused {
		p.peer.Rings.Stopped(id)
	}
	p.peer.Rings.Unreachable(id)
	p.peer.Copies.Unreachable(peer.ID(id))
}

func (p *process) fileCameOrWent(root cid.Cid, held bool) {
	p.After(0, func() {
		if held {
			p.gossip.Added(keyOf(root))
		} else {
			p.gossip.Removed(keyOf(root))
		}
	})
}

func (p *process) announce(_ cid.Cid, done func()) {
	p.gossip.Hurry()
	p.After(fastSync, done)
}

func (p *process) knownPeers() (ids []peer.ID) {
	for _, id := range p.world.net.peersOf(p.number) {
		ids = append(ids, peer.ID(id))
	}
	return ids
}

// connections is a process's [ringset.Network]. Its peers need no addresses, and close no connection for lack of use.
type connections struct{ *process }

func (c connections) Peers() []protocol.PeerID         { return c.world.net.peersOf(c.number) }
func (connections) Addrs() [][]byte                    { return nil }
func (connections) Learn(protocol.PeerID, [][]byte)    {}
func (connections) Silent(protocol.PeerID) bool        { return false }
func (connections) InRingContact(protocol.PeerID) bool { return false }

// traceHandler puts a peer's log into the trace.
type traceHandler struct{ *process }

func (h traceHandler) Enabled(context.Context, slog.Level) bool { return h.world.cfg.Trace != nil }
func (h traceHandler) WithAttrs([]slog.Attr) slog.Handler       { return h }
func (h traceHandler) WithGroup(string) slog.Handler            { return h }

func (h traceHandler) Handle(_ context.Context, r slog.Record) error {
	line := r.Message
	r.Attrs(func(a slog.Attr) bool {
		if root, isCID := a.Value.Any().(cid.Cid); isCID {
			a.Value = slog.StringValue(h.world.label(root))
		}
		line += " " + a.String()
		return true
	})
	h.world.tracef("%s logs: %s", h.machine, line)
	return nil
}
