package content

import (
	blocks "github.com/ipfs/go-block-format"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/internal/activity"
	"peerd/node/internal/overlay"
	"peerd/protocol"
	"peerd/protocol/wire"
	"peerd/store/dag"
)

// Decided notes a replication decision for people to watch.
func (s *Service) Decided(key protocol.Key, decision wire.Decision) {
	if root := rootOf(key); root.Defined() {
		s.cfg.Activity.Decided(root, overlay.DecisionName(decision))
	}
}

// watch lists a download from when it first needs the network.
func (f *fetcher) watch(arrived []blocks.Block) {
	if f.watched == nil {
		f.watched = f.cfg.Activity.Begin(f.root, f.background)
	}
	var received, total int64
	for _, b := range arrived {
		received += int64(len(b.RawData()))
		if b.Cid() == f.root && !f.partial {
			info, _ := dag.Stat(b) // a malformed root has no total
			total = info.DAGSize
		}
	}
	f.cfg.Activity.Advance(f.watched, received, total)
}

// unwatch also notes how the search went, if a person waited for it to the end.
func (f *fetcher) unwatch() {
	if f.watched == nil {
		return
	}
	f.cfg.Activity.End(f.watched)
	var r Result
	f.describe(&r)
	switch {
	case f.background:
	case !f.fetched && f.finder.ctx.Err() == nil:
		f.cfg.Activity.Looked(f.root, "miss", nil)
	case f.fetched && r.FoundBy != "": // a durable copy is told its holders
		var path []activity.Hop
		for _, step := range r.Trail {
			path = append(path, activity.Hop{Peer: peer.ID(step.Peer), Decision: overlay.DecisionName(step.Decision)})
		}
		if r.Holder != "" {
			path = append(path, activity.Hop{Peer: peer.ID(r.Holder), Decision: "served"})
		}
		f.cfg.Activity.Looked(f.root, r.FoundBy, path)
	}
}
