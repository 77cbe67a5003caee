package faults

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/part"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/walk"
)

// Block transfer and the DHT are streaming protocols beside the event loop, so this file models them.

const (
	// fileSize is that of every whole file, and of every part.
	fileSize = 1 << 20
	// downloadTimeout is how long a download goes on without a holder that it can reach.
	downloadTimeout = 10 * time.Second
	// lookupTime is how long a look-up in the DHT takes.
	lookupTime = 20 * time.Millisecond
)

// transferTimes has how long a file may take from one peer to another.
var transferTimes = []time.Duration{10 * time.Millisecond, 10 * time.Millisecond, 200 * time.Millisecond, 2 * time.Second}

var errNoHolder = errors.New("no peer that can be reached has the file")

// providers lists the other peers that have a file or a share of it, and that this one can reach.
func (p *process) providers(root cid.Cid) (ids []peer.ID) {
	for _, other := range p.world.machines {
		hasSome := other.disk.holds(root) || other.up() && other.process.shared[root]
		if other != p.machine && hasSome && p.world.net.reachable(p.number, other.number) {
			ids = append(ids, other.id())
		}
	}
	return ids
}

// canGet reports whether this peer, or one of some others that it can reach, has a file or a part.
func (p *process) canGet(root cid.Cid, from []peer.ID) bool {
	return slices.ContainsFunc(p.world.machines, func(m *machine) bool {
		inReach := m == p.machine || slices.Contains(from, m.id()) && p.world.net.reachable(p.number, m.number)
		return inReach && (m.disk.holds(root) || m.up() && m.process.outbox[root] > 0)
	})
}

// download stores a file that the peers in reach still have when the transfer ends, whole or in parts.
func (p *process) download(root cid.Cid, as file, done func(error)) (cancel func()) {
	available := func() bool {
		from := p.providers(root)
		missing := func(piece cid.Cid) bool { return !p.canGet(piece, from) }
		return p.canGet(root, from) || !slices.ContainsFunc(p.disk.layouts.pieces(root), missing)
	}
	return p.transfer(root, as, available, done)
}

func (p *process) transfer(root cid.Cid, as file, available func() bool, done func(error)) (cancel func()) {
	as.size = p.disk.layouts.size(root)
	cancelled, deadline := false, p.world.now()+downloadTimeout
	var try func()
	try = func() {
		switch {
		case cancelled:
			done(context.Canceled)
		case available():
			p.env.OnDisk(func() error { return p.disk.add(root, as) }, done)
		case p.world.now() > deadline:
			done(errNoHolder)
		default:
			p.After(time.Second, try)
		}
	}
	p.After(pick(p.world.rng, transferTimes), try)
	return func() { cancelled = true }
}

func (p *process) fetchCopy(f copies.Fetch, done func(error)) (cancel func()) {
	if !part.Is(f.Root) {
		return p.download(f.Root, file{copy: true}, done)
	}
	// No search finds a part, only the peers that share its file.
	available := func() bool { return p.canGet(f.Root, slices.Concat(f.From, p.providers(f.File))) }
	return p.transfer(f.Root, file{copy: true}, available, done)
}

// candidates finds the neighbours, and then the providers, as the daemon does.
func (p *process) candidates(root cid.Cid, found func(peer.ID), done func()) (cancel func()) {
	neighbours, _ := p.gossip.Neighbours()
	for _, id := range neighbours {
		found(peer.ID(id))
	}
	return p.lookUp(root, found, done)
}

func (p *process) lookUp(root cid.Cid, found func(peer.ID), done func()) (cancel func()) {
	cancelled := false
	p.After(lookupTime, func() {
		if cancelled {
			return
		}
		for _, id := range p.providers(root) {
			found(id)
		}
		done()
	})
	return func() { cancelled = true }
}

// dht is a process's [find.DHT].
type dht struct{ *process }

func (dht) Enabled() bool { return true }
func (d dht) Empty() bool { return len(d.knownPeers()) == 0 }

func (d dht) Providers(key protocol.Key, found func(protocol.PeerID), done func()) (cancel func()) {
	return d.lookUp(rootOf(key), func(id peer.ID) { found(protocol.PeerID(id)) }, done)
}

// holderWanted is a [find.Download] that waits for its first holder.
type holderWanted struct{ found bool }

func (d *holderWanted) Add(walk.Holder)      { d.found = true }
func (*holderWanted) Deliver(walk.File) bool { return false }
func (*holderWanted) Started() bool          { return false }
