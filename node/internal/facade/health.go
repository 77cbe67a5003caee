package facade

import (
	"context"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/loop"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/node/internal/content"
	"peerd/node/internal/overlay"
	"peerd/protocol/copies"
	"peerd/protocol/gossip"
	"peerd/store"
)

// ID returns this peer's ID.
func (p *Peer) ID() peer.ID { return p.logic.ID() }

// File is [content.Service.Held].
func (p *Peer) File(root cid.Cid) (file content.HeldFile, held bool) { return p.cfg.Content.Held(root) }

// Files is [content.Service.HeldFiles].
func (p *Peer) Files() []content.HeldFile { return p.cfg.Content.HeldFiles() }

// Usage says how full the store is. Its files include those of which only parts are here.
func (p *Peer) Usage() store.Usage {
	usage := p.cfg.Store.Usage()
	usage.Files += len(p.cfg.Inventory.SharedOnly())
	return usage
}

// filesPerTurn bounds the files that are looked up in one turn of the loop.
const filesPerTurn = 4096

// Published returns those of some files of which this peer asks for copies.
func (p *Peer) Published(files []content.HeldFile) map[cid.Cid]bool {
	published := map[cid.Cid]bool{}
	for some := range slices.Chunk(files, filesPerTurn) {
		p.cfg.Loop.Do(func() {
			for _, f := range some {
				published[f.Root] = p.logic.Copies.Published(f.Root)
			}
		})
	}
	return published
}

// Shortfalls lists the files kept here that have fewer copies than were asked for.
func (p *Peer) Shortfalls() (short []copies.Shortfall) {
	p.cfg.Loop.Do(func() { short = p.logic.Copies.Shortfalls() })
	return short
}

// RingStatus returns this peer's place on the name ring.
func (p *Peer) RingStatus() (status names.Status) {
	p.cfg.Loop.Do(func() { status = p.logic.Names.Status() })
	return status
}

// Neighbours lists this peer's neighbours in the overlay.
func (p *Peer) Neighbours() []overlay.Neighbour { return p.cfg.Overlay.Neighbours() }

// Reach says how this peer reaches another, and through which relay if any.
func (p *Peer) Reach(id peer.ID) (how string, relay peer.ID) {
	return p.cfg.Host.Reach(id), p.cfg.Host.RelayTo(id)
}

// Load returns the shares of storage and of access that this peer tells its neighbours.
func (p *Peer) Load() (storage, access float64) {
	p.cfg.Overlay.Tell(func(g *gossip.Gossip) { storage, access = g.Self().Storage, g.Self().Access })
	return storage, access
}

// Verify is [content.Maintenance.Verify].
func (p *Peer) Verify(ctx context.Context, progress func(store.Verified)) (store.Verified, []content.HeldFile, error) {
	return p.cfg.Maintenance.Verify(ctx, progress)
}

// Leave is [usecase.Peer.Leave]. progress may block, and misses the steps that pass meanwhile.
func (p *Peer) Leave(ctx context.Context, progress func(done, total int)) (copies.Departure, error) {
	report, stop := loop.Progress(progress)
	defer stop()
	d, err := call(ctx, p, func(t *task.Task) (copies.Departure, error) { return p.logic.Leave(t, report) })
	if err == nil && len(d.Stuck) == 0 {
		p.cfg.Left(ctx)
	}
	return d, err
}

// DiscardSetAside deletes the blocks that belong to no known file, and returns their size.
func (p *Peer) DiscardSetAside() (bytes int64, err error) {
	bytes = p.Usage().SetAside
	return bytes, p.cfg.Store.DiscardSetAside()
}
