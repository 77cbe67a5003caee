package content

import (
	"context"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
	"peerd/internal/part"
	"peerd/protocol/copies"
	"peerd/store"
)

const (
	// uploadTimeout is how long the taker of a part waits for a publisher that sends
	// nothing. The put has then ended, and the part takes up room that others could use.
	uploadTimeout = 15 * time.Second
	// minMemberWeight makes tiny blocks count in a fetch's window, which bounds their number.
	minMemberWeight = 2 << 10
)

// storePart fetches a part into w. The size is a stranger's word, and room was set
// aside by it, so it is enforced.
func (f *fetcher) storePart(ctx context.Context, root cid.Cid, size int64, w *store.Writer) error {
	f.Request(root, minMemberWeight)
	arrived, err := f.Receive(ctx, true)
	if err != nil {
		return err
	}
	p, err := part.Decode(arrived[0])
	if err != nil {
		return err
	}
	if p.Size() > size {
		return copies.ErrOversized
	}
	if f.cfg.Outbox.staged(root) {
		err = w.Link(cidsOf(p.Members))
	} else {
		err = f.storeMembers(ctx, p.Members, w)
	}
	if err == nil {
		err = w.Put(p.Node)
	}
	if err != nil {
		return err
	}
	return w.Commit(store.File{Root: root, Size: p.Size(), DAGSize: p.Size()})
}

func cidsOf(members []part.Member) []cid.Cid {
	list := make([]cid.Cid, len(members))
	for i, m := range members {
		list[i] = m.CID
	}
	return list
}

func (f *fetcher) storeMembers(ctx context.Context, members []part.Member, w *store.Writer) error {
	requested := map[cid.Cid]int{} // with their sizes
	var ahead int64
	storeOne := func(b blocks.Block) error {
		defer bufpool.Release(b)
		size := requested[b.Cid()]
		delete(requested, b.Cid())
		ahead -= int64(max(size, minMemberWeight))
		if len(b.RawData()) > size {
			return copies.ErrOversized
		}
		return w.Put(b)
	}
	for len(members) > 0 || len(requested) > 0 {
		for len(members) > 0 && ahead < f.Window() {
			next := members[0]
			members = members[1:]
			requested[next.CID] = next.Size
			ahead += int64(max(next.Size, minMemberWeight))
			f.Request(next.CID, max(next.Size, minMemberWeight))
		}
		arrived, err := f.Receive(ctx, true)
		if err != nil {
			return err
		}
		for _, b := range arrived {
			if err := storeOne(b); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// ShareOf is [copies.Machine.ShareOf]. It must not be called inside the loop.
func (s *Service) ShareOf(root cid.Cid) (share copies.Share, held bool) {
	if _, shared := s.cfg.Inventory.sharedSize(root); shared {
		s.cfg.Overlay.Loop().Do(func() { share, held = s.cfg.Copies().ShareOf(root) })
	}
	return share, held
}

// filesWith lists the files that an entry of the store belongs to: itself, or those of a part.
func (s *Service) filesWith(entry cid.Cid) (roots []cid.Cid) {
	if !part.Is(entry) {
		return []cid.Cid{entry}
	}
	s.cfg.Overlay.Loop().Do(func() { roots = s.cfg.Copies().FilesWith(entry) })
	return roots
}
