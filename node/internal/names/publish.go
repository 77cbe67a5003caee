package names

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ipfs/go-cid"
	"golang.org/x/text/unicode/norm"

	"peerd/node/internal/content"
	"peerd/protocol/catalog"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
	"peerd/store"
)

// listWait is how long a put or a removal waits for the rings. It outlasts
// their mending after a crash. The work goes on in the background afterwards.
const listWait = 20 * time.Second

// errStranded is why a name is unlisted on a peer that is alone.
var errStranded = errors.New("this peer has not reached any other")

// Put says how content is to be published.
type Put struct {
	// Name may be empty; the content then has none.
	Name   string
	Tags   []string
	Copies int
	// NoIndex gives the entries of a folder no records.
	NoIndex bool
	// Replace releases the content that the name had before.
	Replace bool
}

// Clean returns the put with its name and its tags in their one spelling.
func (p Put) Clean() (_ Put, err error) {
	if p.Name == "" {
		if len(p.Tags) > 0 || p.Replace {
			err = errors.New("tags and replacing need a name; give one with --name")
		}
		return p, err
	}
	if p.Name, err = catalog.CleanName(p.Name); err != nil {
		return p, err
	}
	var tags []string
	for _, typed := range p.Tags {
		tag := norm.NFC.String(strings.TrimSpace(typed))
		if tag == "" || len(tag) > wire.MaxTagBytes || !utf8.ValidString(tag) {
			return p, fmt.Errorf("%.80q is not a valid tag: it must be UTF-8 text of 1 to %d bytes", typed, wire.MaxTagBytes)
		}
		if !slices.Contains(tags, tag) {
			tags = append(tags, tag)
		}
	}
	if p.Tags = tags; len(tags) > wire.MaxTags {
		err = fmt.Errorf("a name can have at most %d tags, not %d", wire.MaxTags, len(tags))
	}
	return p, err
}

// Listing says how far a change of names has got.
type Listing struct {
	// Unlisted is why the rings have yet to confirm it, or nil.
	Unlisted error
	// Stranded is set if that is only for want of any other peer.
	Stranded bool
}

// Outcome is what a put did.
type Outcome struct {
	copies.Outcome
	Listing
	// Previous is the other content that the name had, if any.
	Previous cid.Cid
	// Released is set if that content was withdrawn; NeededBy is a name that kept it.
	Released bool
	NeededBy string
	// Cataloguing is set if a folder's entries are getting records.
	Cataloguing bool
}

// Publish makes the durable copies of a file that has just been pinned, and gives
// it its name meanwhile. The put must be clean.
func (s *Service) Publish(ctx context.Context, file store.File, put Put) (o Outcome, err error) {
	if put.Name == "" {
		o.Outcome, err = s.content.Publish(ctx, file.Root, put.Copies)
		return o, err
	}
	old, next, err := s.record(ctx, file, put)
	if err != nil {
		return o, fmt.Errorf("record the name: %w", err)
	}
	defer s.nudge() // only now, so that cataloguing a folder does not slow its copies
	listing := make(chan Listing)
	go func() { listing <- s.list(ctx, next) }()
	o.Outcome, err = s.content.Publish(ctx, file.Root, put.Copies)
	o.Listing, o.Cataloguing = <-listing, next.GetIndexed()
	if live(old) && CID(old) != file.Root {
		o.Previous = CID(old)
	}
	if err != nil || !put.Replace || !o.Previous.Defined() {
		return o, err
	}
	if inFolder(old) {
		o.NeededBy = topOf(old)
		return o, nil
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	o.NeededBy, _, err = s.release(ctx, o.Previous)
	o.Released = o.NeededBy == "" && err == nil
	return o, err
}

func (s *Service) record(ctx context.Context, file store.File, put Put) (old *wire.Record, next *wire.Publication, err error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	if held, _ := s.content.Store.File(file.Root); held.Kind != store.Pinned {
		return nil, nil, errors.New("the same content was removed meanwhile; put it again")
	}
	folder, err := s.content.IsFolder(ctx, file.Root)
	if err != nil {
		return nil, nil, err
	}
	next = &wire.Publication{Indexed: folder && !put.NoIndex, Record: &wire.Record{
		Name: put.Name, Cid: file.Root.Bytes(), Size: uint64(file.Size), Tags: put.Tags, Copies: uint32(put.Copies), Folder: folder,
	}}
	_, err = s.ledger.update([]string{put.Name}, func(_ int, p *wire.Publication) (*wire.Publication, error) {
		old = p.GetRecord()
		return next, nil
	})
	return old, next, err
}

// list delivers names that a person waits for.
func (s *Service) list(ctx context.Context, batch ...*wire.Publication) Listing {
	if s.Stranded() {
		return Listing{Unlisted: errStranded, Stranded: true}
	}
	ctx, cancel := context.WithTimeout(ctx, listWait)
	defer cancel()
	err := s.deliver(ctx, batch)
	if err == nil {
		_ = s.ledger.listed(batch) // if it fails they are delivered again
	} else if errors.Is(err, context.DeadlineExceeded) {
		err = catalog.ErrNoAnswer
	}
	return Listing{Unlisted: err}
}

// release withdraws content, unless a name needs it. It needs changing.
func (s *Service) release(ctx context.Context, root cid.Cid) (neededBy string, unaware int, err error) {
	names, err := s.ledger.namesOf(root)
	if err != nil {
		return "", 0, err
	} else if len(names) > 0 {
		return names[0], 0, nil
	}
	if s.content.Copies.Published(root) {
		unaware, err = s.content.Remove(ctx, root)
	}
	return "", unaware, err
}

// Removal is what a removal did.
type Removal struct {
	Listing
	Root  cid.Cid
	Names []string
	// NeededBy is a name that keeps the content.
	NeededBy string
	// Unaware counts the holders that have yet to hear of it.
	Unaware int
}

// ErrInFolder refuses the removal of a part.
var ErrInFolder = errors.New("a folder is removed as a whole")

// Remove withdraws one of this peer's names, and its content unless another
// needs that. Given a CID, it withdraws the content and all its names.
func (s *Service) Remove(ctx context.Context, typed string) (r Removal, err error) {
	ref, notCID := content.ParseRef(typed)
	var tombstones []*wire.Publication
	switch {
	case notCID != nil:
		r, tombstones, err = s.removeName(ctx, typed)
	case len(ref.Path) > 0:
		err = fmt.Errorf("%w, so leave out the path", ErrInFolder)
	default:
		r, tombstones, err = s.removeContent(ctx, ref.Root)
	}
	if len(tombstones) > 0 {
		s.nudge()
		if r.Listing = s.list(ctx, tombstones...); r.Unlisted == nil {
			r.Unlisted = s.awaitFolders(ctx, r.Names)
		}
	}
	return r, err
}

func (s *Service) removeContent(ctx context.Context, root cid.Cid) (r Removal, tombstones []*wire.Publication, err error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	r.Root = root
	if r.Names, err = s.ledger.namesOf(root); err == nil {
		tombstones, err = s.ledger.update(r.Names, func(_ int, p *wire.Publication) (*wire.Publication, error) {
			return tombstone(p.GetRecord()), nil
		})
	}
	if err == nil && (len(r.Names) == 0 || s.content.Copies.Published(root)) {
		r.Unaware, err = s.content.Remove(ctx, root)
	}
	return r, tombstones, err
}

func (s *Service) removeName(ctx context.Context, typed string) (r Removal, tombstones []*wire.Publication, err error) {
	name, err := cleanRef(typed)
	if err != nil {
		return r, nil, err
	}
	s.changing.Lock()
	tombstones, err = s.ledger.update([]string{name}, func(_ int, p *wire.Publication) (*wire.Publication, error) {
		if !wasPut(p.GetRecord()) {
			return nil, nil
		}
		return tombstone(p.GetRecord()), nil
	})
	if len(tombstones) > 0 {
		r.Root, r.Names = CID(tombstones[0].GetRecord()), []string{name}
		r.NeededBy, r.Unaware, err = s.release(ctx, r.Root)
	}
	s.changing.Unlock()
	if len(tombstones) == 0 && err == nil {
		err = s.explainRefusal(ctx, typed, name)
	}
	return r, tombstones, err
}

// explainRefusal says why a name that this peer has not put cannot be removed.
func (s *Service) explainRefusal(ctx context.Context, typed, name string) error {
	choices, err := s.choices(ctx, typed, name)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(choices, func(c choice) bool { return c.publisher == s.content.Host.ID() }); i >= 0 {
		return fmt.Errorf("%q lies inside %q, and %w; to drop one entry, put the folder again without it and with --replace", name, choices[i].top, ErrInFolder)
	}
	return fmt.Errorf("%q was published by %s, and only its publisher can remove it", name, choices[0].publisher)
}

// awaitFolders waits until the entries below some names are in line with them.
func (s *Service) awaitFolders(ctx context.Context, names []string) error {
	mine := func(due string) bool { return slices.Contains(names, due) }
	if !s.await(ctx, 3*listWait, func() bool { return !slices.ContainsFunc(s.ledger.dueFolders(), mine) }) {
		return errors.New("the folder's entries are still being removed")
	}
	return nil
}
