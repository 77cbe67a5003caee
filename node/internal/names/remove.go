package names

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// Removal is what a removal did.
type Removal struct {
	Listing
	Fate
	Root  cid.Cid
	Names []string
}

// ErrInFolder refuses the removal of a part.
var ErrInFolder = errors.New("a folder is removed as a whole")

// Remove withdraws one of this peer's names, and its content unless something else
// claims that. Given a CID, it withdraws the content and all its names.
func (s *Service) Remove(ctx context.Context, typed string) (r Removal, err error) {
	if err := s.awaitResumed(ctx); err != nil {
		return r, err
	}
	ref, notCID := fileref.Parse(typed)
	var tombstones []*wire.Publication
	switch {
	case notCID != nil:
		r, tombstones, err = s.removeName(ctx, typed)
	case len(ref.Path) > 0:
		err = fmt.Errorf("%w, so leave out the path", ErrInFolder)
	default:
		r, tombstones, err = s.removeContent(ctx, ref.Root)
	}
	if len(tombstones) == 0 {
		return r, err
	}
	r.Listing = s.list(ctx, tombstones...)
	s.nudge()
	if r.Unlisted == nil {
		r.Unlisted = s.awaitFolders(ctx, r.Names)
	}
	return r, err
}

func (s *Service) removeContent(ctx context.Context, root cid.Cid) (r Removal, tombstones []*wire.Publication, err error) {
	c, err := s.ledger.claimsOn(root)
	if err != nil {
		return r, nil, err
	}
	published := s.content.Copies.Published(root)
	if len(c.names) == 0 && !published && !s.staysStranded(ctx) {
		// A peer that was restored may have published it all the same.
		s.content.Copies.Locate(ctx, root)
		if _, err := s.catchUp(ctx, ring.Span{To: ring.End}, allPages); err != nil {
			return r, nil, fmt.Errorf("cannot tell whether this peer has published %s: %w; %s", root, ErrIncomplete, WaitOrAccept)
		}
	}
	s.checkNames(ctx, c.names...)
	if err := s.recallAll(ctx); err != nil {
		return r, nil, err
	}

	defer s.changing.lock(root)()
	if c, err = s.ledger.claimsOn(root); err != nil {
		return r, nil, err
	}
	r.Root, r.Names = root, c.names
	if c.copies == 0 && !s.content.Copies.Published(root) {
		r.Unaware, err = s.content.Remove(ctx, root) // it says why not
		r.Released = err == nil
		return r, nil, err
	}
	if err := s.ledger.save(due(root, release), unnamedClaim(root, 0)); err != nil {
		return r, nil, err
	}
	if tombstones, err = s.ledger.update(c.names, removeIfFor(root)); err != nil {
		return r, nil, err
	}
	r.Fate, err = s.release(ctx, root)
	return r, tombstones, err
}

// removeIfFor spares a name that a put has just given to other content.
func removeIfFor(root cid.Cid) decide {
	return func(_ int, p *wire.Publication) (*wire.Publication, error) {
		if !namesContent(p.GetRecord(), root) {
			return nil, nil
		}
		return tombstone(p.GetRecord()), nil
	}
}

func (s *Service) removeName(ctx context.Context, typed string) (r Removal, tombstones []*wire.Publication, err error) {
	for len(tombstones) == 0 && err == nil { // it goes round again only if the name changes meanwhile
		var record *wire.Record
		if record, err = s.findOwn(ctx, typed); err != nil {
			break
		}
		if err = s.recallAll(ctx); err != nil {
			break
		}
		r.Root, r.Names = CID(record), []string{record.GetName()}
		unlock := s.changing.lock(r.Root)
		tombstones, err = s.ledger.update(r.Names, removeIfFor(r.Root), due(r.Root, release))
		if len(tombstones) > 0 && err == nil {
			r.Fate, err = s.release(ctx, r.Root)
		}
		unlock()
	}
	return r, tombstones, err
}

// findOwn returns the latest record of a name that this peer has put, or says why
// the name cannot be removed here.
func (s *Service) findOwn(ctx context.Context, typed string) (*wire.Record, error) {
	// The ledger comes first, so that a ring that is away holds up no removal for long.
	if name, err := catalog.CleanName(readings(typed)[0]); err == nil {
		s.checkNames(ctx, name)
		if p, err := s.ledger.get(name); err != nil || wasPut(p.GetRecord()) {
			return p.GetRecord(), err
		}
	}
	choices, name, err := s.choices(ctx, typed)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(choices, func(c choice) bool { return c.publisher == s.content.Host.ID() })
	if i < 0 {
		return nil, fmt.Errorf("%q was published by %s, and only its publisher can remove it", name, choices[0].publisher)
	}
	if !wasPut(choices[i].record) {
		return nil, fmt.Errorf("%q lies inside %q, and %w; to drop one entry, put the folder again without it and with --replace", name, choices[i].top, ErrInFolder)
	}
	// The record is on disk unless the store has refused it, and then this says why.
	return choices[i].record, s.learn([]*wire.Record{choices[i].record}, onRing)
}

// awaitFolders waits until the entries below some names are in line with them.
func (s *Service) awaitFolders(ctx context.Context, names []string) error {
	mine := func(due string) bool { return slices.Contains(names, due) }
	if !s.await(ctx, 3*listWait, func() bool { return !slices.ContainsFunc(s.ledger.dueFolders(), mine) }) {
		return errors.New("the folder's entries are still being removed")
	}
	return nil
}
