// Package walk finds files with k random walkers and replicates them along
// the path of the first to succeed.
//
// A search has four stages. Walkers spread out, pausing at each peer for about
// the time that news of a success needs to catch up with them. A holder sends
// Found back, and every peer that learns of it sends Stop after its walkers.
// The requester sends Claim toward the first holder that it hears of. That
// holder answers with the Hit, and each peer between applies its policy.
//
// Messages carry no outward path. A peer remembers which neighbour first
// brought it a query, so the way back never has a loop. Where the winning
// walker strayed from that way, an Offer retraces its steps, and those peers
// apply their policies too.
//
// At each peer a query is walking, then stopped, then claimed, and then hit; it
// may end in any of these states, and never goes back. The invariant is that one
// search makes at most one read, and each peer decides on it at most once.
// Otherwise many walkers would turn one get into many replicas, and the loads that
// the policies balance would count it many times. docs/internals/overlay.md is the specification.
package walk

import (
	"google.golang.org/protobuf/proto"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/wire"
)

// Store is the part of a peer's storage that searches use. No call may block,
// except Read where the [protocol.Env] has a disk: it then runs as disk work.
type Store interface {
	// Holds reports whether the peer has the whole file.
	Holds(key protocol.Key) bool
	// Read serves a winning search. It returns the size of the file's blocks
	// and, if it is one block of at most [wire.MaxInlineBytes], that block.
	Read(key protocol.Key) (size int64, content []byte, ok bool)
	// Keep starts taking a replica, or reports that there is no room.
	Keep(file File) bool
}

// Holder is a peer that has a file, and the ways to reach it.
type Holder struct {
	ID    protocol.PeerID
	Addrs [][]byte
	// Via lists the peers between this one and the holder, nearest first.
	Via []protocol.PeerID
}

// File is a file on offer.
type File struct {
	Key  protocol.Key
	Size int64
	// Content is the file's only block, not yet verified; nil if the file has
	// to be pulled from Holder.
	Content []byte
	Holder  Holder
}

// Settings are what an operator chooses. They may change at any time.
type Settings struct {
	Replication policy.Replication
	Forwarding  policy.Forwarding
	Walkers     int // 1 to wire.MaxWalkers
	TTL         int // 1 to wire.MaxTTL
}

// Config connects a [Walk] to the rest of its peer.
type Config struct {
	Env      protocol.Env
	Gossip   *gossip.Gossip
	Store    Store
	Settings Settings
	// Addrs returns where this peer can be dialled. It may be nil.
	Addrs func() [][]byte
	// Sample calls found, now or later, with a peer drawn from the whole
	// network, or never if it knows none. It may be nil.
	Sample func(found func(protocol.PeerID))
	// Decided is told of each replication decision here. It may be nil.
	Decided func(key protocol.Key, decision wire.Decision)
}

// Walk is one peer's side of the protocol.
type Walk struct {
	cfg     Config
	queries queries
	offers  allowance
	reading int // reads that wait for the disk
}

// New returns a peer's walk protocol.
func New(cfg Config) *Walk {
	w := &Walk{cfg: cfg}
	w.Set(cfg.Settings)
	return w
}

// Set replaces the settings.
func (w *Walk) Set(s Settings) {
	w.cfg.Settings = s
	if s.Forwarding.UsesFilters() || s.Replication.UsesFilters() {
		w.cfg.Gossip.WantFilters()
	}
}

// Handle takes in a message; those of other protocols are ignored.
func (w *Walk) Handle(from protocol.PeerID, m *wire.Envelope) {
	switch b := m.GetBody().(type) {
	case *wire.Envelope_Walkers:
		w.onWalkers(from, b.Walkers)
	case *wire.Envelope_Found:
		w.onFound(from, b.Found)
	case *wire.Envelope_Stop:
		w.onStop(from, b.Stop)
	case *wire.Envelope_Claim:
		w.onClaim(from, b.Claim)
	case *wire.Envelope_Hit:
		w.onHit(from, b.Hit)
	case *wire.Envelope_Refer:
		w.onRefer(from, b.Refer)
	case *wire.Envelope_Offer:
		w.onOffer(from, b.Offer)
	}
}

// relay sends a message that has grown out of another peer's. One that has
// outgrown the limit is dropped, or the receiver would blame this peer for it.
func (w *Walk) relay(to protocol.PeerID, m *wire.Envelope) {
	if proto.Size(m) <= wire.MaxMessageBytes {
		w.cfg.Env.Net.Send(to, m)
	}
}

func (w *Walk) contact() *wire.Contact {
	c := &wire.Contact{Id: []byte(w.cfg.Env.Self)}
	if w.cfg.Addrs != nil {
		addrs := w.cfg.Addrs()
		c.Addrs = addrs[:min(len(addrs), wire.MaxAddrs)]
	}
	return c
}
