package names

import (
	"context"
	"errors"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
	"peerd/store"
)

// claims is what this peer's puts ask of one content. Its manifest follows them.
type claims struct {
	// names are the live names that were put for it.
	names []string
	// unnamed is the copies that the latest put without a name asked for, or 0.
	unnamed int
	// copies is the most that any of them asked for, or 0 if there is none.
	copies int
}

func (l *ledger) claimsOn(root cid.Cid) (c claims, err error) {
	raw, err := l.table.Get(unnamedKey(root))
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return c, err
	}
	c.unnamed = int(firstByte(raw))
	c.copies = c.unnamed
	records, err := l.everPutFor(root)
	for _, r := range records {
		if namesContent(r, root) {
			c.names = append(c.names, r.GetName())
			c.copies = max(c.copies, min(int(r.GetCopies()), wire.MaxCopies), 1)
		}
	}
	return c, err
}

func unnamedKey(root cid.Cid) []byte { return []byte(unnamedRow + root.KeyString()) }

// unnamedClaim returns the row for a put without a name. With 0 copies it deletes that.
func unnamedClaim(root cid.Cid, copies int) store.Row {
	row := store.Row{Key: unnamedKey(root)}
	if copies > 0 {
		row.Value = []byte{byte(copies)}
	}
	return row
}

func intentKey(r *wire.Record) []byte { return []byte(intentRow + string(r.GetCid()) + r.GetName()) }

// intend writes down a put whose content is about to be pinned. It returns the
// rows that take that back. It needs the content locked.
func (s *Service) intend(intent *wire.Publication) (undo []store.Row, err error) {
	r := intent.GetRecord()
	root := CID(r)
	if r.GetName() == "" { // the claim is all that there is to record
		before, err := s.ledger.claimsOn(root)
		if err != nil {
			return nil, err
		}
		undo = []store.Row{unnamedClaim(root, before.unnamed), finished(root)}
		return undo, s.ledger.save(due(root, recount), unnamedClaim(root, int(r.GetCopies())))
	}
	raw, err := proto.Marshal(intent)
	if err != nil {
		return nil, err
	}
	rows := []store.Row{{Key: intentKey(r), Value: raw}}
	unnamed, err := s.unrecordedClaim(root)
	if err != nil {
		return nil, err
	}
	if unnamed > 0 {
		rows = append(rows, unnamedClaim(root, unnamed))
	}
	return []store.Row{{Key: intentKey(r)}}, s.ledger.save(rows...)
}

// declare signs a manifest for the most copies that are asked of content that has
// just been put. It needs the content locked.
func (s *Service) declare(root cid.Cid, asked int) error {
	c, err := s.ledger.claimsOn(root)
	if err != nil {
		return err
	}
	// Another put may have taken the name already. The content then stays, as after any such put.
	if err := s.content.Copies.Declare(root, max(c.copies, asked)); err != nil {
		return err
	}
	s.ledger.mu.Lock()
	defer s.ledger.mu.Unlock()
	signal(s.chores)
	return s.ledger.writeLater(finished(root))
}

// release does the chore of that name: it withdraws content, unless something still
// claims it. What fails is tried again in the background. It needs the content locked.
func (s *Service) release(ctx context.Context, root cid.Cid) (f Fate, err error) {
	defer func() {
		if err != nil {
			s.retryLater(root)
		}
	}()
	c, err := s.ledger.claimsOn(root)
	switch {
	case err != nil:
	case c.copies == 0:
		f.Unaware, err = s.content.Release(ctx, root)
		f.Released = err == nil
	case len(c.names) > 0:
		f.NeededBy, err = c.names[0], s.recount(root, c)
	default:
		f.KeptBecause, err = "it was also put without a name", s.recount(root, c)
	}
	if err != nil {
		return f, err
	}
	return f, s.ledger.save(finished(root))
}

// recount brings the manifest of content that is claimed into line, and has its
// holders told of its names. It needs the content locked.
func (s *Service) recount(root cid.Cid, c claims) error {
	wanted := s.content.Copies.Standing(root, s.content.Host.ID()).Wanted
	if wanted != c.copies && (wanted > 0 || s.pinned(root)) {
		return s.content.Copies.Declare(root, c.copies)
	}
	s.content.Copies.Changed(root)
	return nil
}

func (s *Service) pinned(root cid.Cid) bool {
	file, _ := s.content.Store.File(root) // one that is not held is not pinned
	return file.Kind == store.Pinned
}
