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
	// KeepBecause is a clause that says why it must not do so after all, or empty.
	KeepBecause string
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

// Fate says what became of content that lost a name and was to go with it.
type Fate struct {
	// Released is set if it was withdrawn. Otherwise NeededBy is a name that keeps
	// it, or KeptBecause a clause with another reason.
	Released              bool
	NeededBy, KeptBecause string
	// Unaware counts the holders that have yet to hear of its withdrawal.
	Unaware int
}

// Outcome is what a put did.
type Outcome struct {
	copies.Outcome
	Listing
	// Previous is the other content that the name had, if any.
	Previous cid.Cid
	Fate
	// Cataloguing is set if a folder's entries are getting records.
	Cataloguing bool
}

// Prepare readies a clean put for [Service.Accept], before its content is read.
func (s *Service) Prepare(ctx context.Context, put Put) (Put, error) {
	if err := s.awaitResumed(ctx); err != nil {
		return put, err
	}
	if put.Replace && !s.checkNames(ctx, put.Name) {
		put.KeepBecause = "the name ring did not say what the name's latest content is"
	}
	return put, nil
}

// Accepted is a put that is pinned, and has its name and its manifest on disk.
type Accepted struct {
	File store.File

	done    chan struct{}
	outcome Outcome
	err     error
}

// Wait returns once the put has the copies that can be made now, and is listed.
// The work goes on if ctx ends.
func (a *Accepted) Wait(ctx context.Context) (Outcome, error) {
	select {
	case <-a.done:
		return a.outcome, a.err
	case <-ctx.Done():
		return Outcome{}, ctx.Err()
	}
}

// Accept pins content, gives it its name and signs its manifest. The intent is on
// disk before the pin, so after a crash the put is absent or is finished.
func (s *Service) Accept(staged content.Staged, put Put) (*Accepted, error) {
	root := staged.Root
	defer s.changing.lock(root)()
	intent := &wire.Publication{Indexed: !put.NoIndex, Record: &wire.Record{
		Name: put.Name, Cid: root.Bytes(), Size: uint64(staged.Size), Tags: put.Tags, Copies: uint32(put.Copies),
	}}
	undo, err := s.intend(intent)
	if err != nil {
		return nil, fmt.Errorf("record the put: %w", err)
	}
	if err := staged.Pin(); err != nil {
		return nil, errors.Join(err, s.ledger.save(undo...))
	}
	old, next, err := s.record(intent)
	if err != nil {
		s.retryLater(root)
		return nil, fmt.Errorf("the content is stored, but its name is not yet, and the daemon goes on trying: %w", err)
	}
	listing := make(chan Listing, 1)
	s.finishing.Go(func() { listing <- s.list(s.life, next...) })
	if err := s.declare(root, put.Copies); err != nil {
		s.retryLater(root)
		return nil, fmt.Errorf("the content is stored, but its copies are not asked for yet, and the daemon goes on trying: %w", err)
	}
	a := &Accepted{File: staged.File, done: make(chan struct{})}
	a.outcome.Cataloguing = len(next) > 0 && next[0].GetIndexed()
	if live(old) && CID(old) != root {
		a.outcome.Previous = CID(old)
	}
	s.finishing.Go(func() {
		defer close(a.done)
		defer s.nudge() // only now, so that cataloguing a folder does not slow its copies
		o := &a.outcome
		o.Outcome, a.err = s.content.Place(s.life, root)
		o.Listing = <-listing
		if a.err == nil && put.Replace && o.Previous.Defined() {
			o.Fate, a.err = s.replace(s.life, old, put, *o)
		}
	})
	return a, nil
}

// record gives pinned content the name that its intent has, if any, and returns
// the name's records before and after. It needs the content locked.
func (s *Service) record(intent *wire.Publication) (old *wire.Record, next []*wire.Publication, err error) {
	r := intent.GetRecord()
	if r.GetName() == "" {
		return nil, nil, nil
	}
	if r.Folder, err = s.content.IsFolder(s.life, CID(r)); err != nil {
		return nil, nil, err
	}
	intent.Indexed = intent.GetIndexed() && r.GetFolder()
	next, err = s.ledger.update([]string{r.GetName()}, func(_ int, p *wire.Publication) (*wire.Publication, error) {
		old = p.GetRecord()
		return intent, nil
	}, store.Row{Key: intentKey(r)}, due(CID(r), recount))
	if err == nil && wasPut(old) && CID(old) != CID(r) {
		s.content.Copies.Changed(CID(old)) // its holders must not restore the old record
	}
	return old, next, err
}

// replace releases the content that a name had, if the new content is at least as safe.
func (s *Service) replace(ctx context.Context, old *wire.Record, put Put, o Outcome) (Fate, error) {
	had := s.content.Copies.Standing(o.Previous, s.content.Host.ID())
	switch {
	case inFolder(old):
		return Fate{NeededBy: topOf(old)}, nil
	case o.Unlisted != nil:
		return Fate{KeptBecause: "other peers do not see the new name yet"}, nil
	case put.KeepBecause != "":
		return Fate{KeptBecause: put.KeepBecause}, nil
	case s.recallAll(ctx) != nil:
		return Fate{KeptBecause: "this peer has yet to learn whether another of its names needs it"}, nil
	}
	if o.Copies < o.Wanted && !had.Known { // a peer that was restored may not have met its holders yet
		return Fate{KeptBecause: fmt.Sprintf("the new content has only %d of its %d copies", o.Copies, o.Wanted)}, nil
	}
	if oldCopies := min(had.Copies, had.Wanted); o.Copies < o.Wanted && o.Copies < oldCopies {
		return Fate{KeptBecause: fmt.Sprintf("the new content has only %d of its %d copies, and the old has %d", o.Copies, o.Wanted, oldCopies)}, nil
	}
	defer s.changing.lock(o.Previous)()
	if err := s.ledger.save(due(o.Previous, release)); err != nil {
		return Fate{}, err
	}
	return s.release(ctx, o.Previous)
}

// list delivers names that a person waits for.
func (s *Service) list(ctx context.Context, batch ...*wire.Publication) Listing {
	if len(batch) == 0 {
		return Listing{}
	}
	if s.Stranded() {
		return Listing{Unlisted: errStranded, Stranded: true}
	}
	ctx, cancel := context.WithTimeout(ctx, listWait)
	defer cancel()
	err := s.publish(ctx, batch)
	if errors.Is(err, context.DeadlineExceeded) {
		err = catalog.ErrNoAnswer
	}
	return Listing{Unlisted: err}
}
