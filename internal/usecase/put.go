package usecase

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

	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
)

// AnnounceWait is how long a put waits for its provider record. Walkers find the file meanwhile.
const AnnounceWait = 2 * time.Second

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
	// Keep prunes all but that many of the name's newest versions, this one included. With 0, all stay.
	Keep int
	// NoPin leaves it to the pool where the content lies, this peer included.
	NoPin bool
}

// Clean returns the put with its name and its tags in their one spelling.
func (p Put) Clean() (_ Put, err error) {
	if p.Name == "" {
		if len(p.Tags) > 0 || p.Replace {
			err = errors.New("tags and replacing need a name; give one with --name")
		} else if p.Keep > 0 {
			err = errors.New("only a name has versions to keep; give one with --name")
		}
		return p, err
	}
	if p.Replace && p.Keep > 0 {
		return p, errors.New("--replace removes the previous version, and --keep all but the newest; give one of them")
	}
	p.Name, err = catalog.CleanName(p.Name)
	if err != nil {
		return p, err
	}
	p.Tags, err = cleanTags(p.Tags)
	return p, err
}

func cleanTags(typed []string) (tags []string, err error) {
	for _, word := range typed {
		tag := norm.NFC.String(strings.TrimSpace(word))
		fits := tag != "" && len(tag) <= wire.MaxTagBytes
		if !fits || !utf8.ValidString(tag) {
			return nil, fmt.Errorf("%.80q is not a valid tag: it must be UTF-8 text of 1 to %d bytes", word, wire.MaxTagBytes)
		}
		if !slices.Contains(tags, tag) {
			tags = append(tags, tag)
		}
	}
	if len(tags) > wire.MaxTags {
		return nil, fmt.Errorf("a name can have at most %d tags, not %d", wire.MaxTags, len(tags))
	}
	return tags, nil
}

// Staged is content that has been read to its end, and of which nothing remains unless it is accepted.
type Staged struct {
	Root cid.Cid
	// Size counts the bytes of content, DAGSize those of the blocks.
	Size, DAGSize int64
	// InParts is set if all of it has gone through [Upload.PlacePart].
	InParts bool
	// Pin commits it to this peer's store, as disk work. It is nil if that does not
	// have it all, which needs InParts.
	Pin func() error
	// Suspect says that the input may have been cut short, so that it must replace nothing.
	Suspect bool
}

// PutResult is what a put did.
type PutResult struct {
	Root cid.Cid
	Size int64
	// Pinned is set if this peer keeps all of it.
	Pinned bool
	copies.Outcome
	names.Listing
	// Previous is the other content that the name had, if any.
	Previous cid.Cid
	Fate
	// SupersededBy is the other content that a later put has given the name meanwhile, if any.
	SupersededBy cid.Cid
	// Cataloguing is set if a folder's entries are getting records.
	Cataloguing bool
	// Version is the version of the name that the put has made, or has found to have this content already.
	Version names.Version
	Pruning
}

// Upload is a put or an import under way. Its content is read and cut into blocks
// outside the loop, so it has steps: [Peer.BeginPut], for each root [Upload.PlacePart]
// for any parts and then [Upload.Accept], [Upload.Wait], and in any case [Upload.End].
type Upload struct {
	peer *Peer
	put  Put
	// keepBecause is a clause that says why the put must not replace anything after all, or empty.
	keepBecause string
	parts       *copies.Upload // nil unless the next root has some
	sent        int64          // the bytes of all parts so far
	accepted    []*task.Future[PutResult]
	end         func()
}

// BeginPut readies a clean put, before its content is read.
func (p *Peer) BeginPut(t *task.Task, put Put) (*Upload, error) {
	end, err := p.admitChange(t)
	if err != nil {
		return nil, err
	}
	u := &Upload{peer: p, put: put, end: end}
	if prunes := put.Replace || put.Keep > 0; prunes && !p.Names.Check(t, put.Name) {
		u.keepBecause = "the name ring did not say what the name's latest content is"
	}
	return u, nil
}

// End lets the peer leave again. What has been accepted goes on.
func (u *Upload) End() {
	if u.parts != nil {
		u.parts.Abandon()
	}
	u.end()
}

// Accept pins content, gives it its name and signs its manifest. The intent is on
// disk before the pin, so after a crash the put is absent or is finished. Content in
// parts has its copies first, since this peer may not be able to make them later.
func (u *Upload) Accept(t *task.Task, staged Staged) error {
	p, put, root := u.peer, u.put, staged.Root
	if staged.Suspect {
		u.keepBecause = "the input may not be what was meant"
	}
	defer p.locks.lock(t, root)()
	wasPinned := p.pinned(root)
	unrecorded, err := p.unrecordedClaim(t, root) // before the commit, whose manifest would pass for one
	if err != nil {
		return fmt.Errorf("record the put: %w", err)
	}
	rollBack, err := u.commitParts(t, staged)
	if err != nil {
		return err
	}
	intent := &wire.Publication{Indexed: !put.NoIndex, Record: &wire.Record{
		Name: put.Name, Cid: root.Bytes(), Size: uint64(staged.Size), Tags: put.Tags, Copies: uint32(put.Copies),
	}}
	undo, err := p.intend(t, intent, unrecorded)
	if err != nil {
		return errors.Join(fmt.Errorf("record the put: %w", err), rollBack(t))
	}
	if staged.Pin != nil {
		if err := t.OnDisk(staged.Pin); err != nil {
			return errors.Join(err, p.ledger.Save(t, undo...), rollBack(t))
		}
	}
	old, next, err := p.giveName(t, intent, always)
	if err != nil && !p.pinned(root) {
		return errors.Join(fmt.Errorf("record the name: %w", err), p.ledger.Save(t, undo...), rollBack(t))
	}
	if err != nil {
		p.retryLater(root)
		return fmt.Errorf("the content is stored, but its name is not yet, and the daemon goes on trying: %w", err)
	}
	ordered, end := p.puts.enter(put.Name, root)
	listing := task.Start(p.tasks, func(t *task.Task) (names.Listing, error) { return p.Names.Publish(t, next), nil })
	if err := p.declare(t, root, put.Copies); err != nil {
		end()
		p.retryLater(root)
		return fmt.Errorf("the content is stored, but its copies are not asked for yet, and the daemon goes on trying: %w", err)
	}
	result := PutResult{Root: root, Size: staged.Size, Cataloguing: len(next) > 0 && next[0].GetIndexed()}
	result.Version = p.versionPut(t, put.Name, root)
	if names.Live(old) && names.CID(old) != root {
		result.Previous = names.CID(old)
	}
	u.accepted = append(u.accepted, task.Start(p.tasks, func(t *task.Task) (PutResult, error) {
		defer end()
		// Release 1 holds no parts, so for its sake a file is pinned here until others have it whole.
		unpin := put.NoPin && !staged.InParts && !wasPinned
		r, err := u.finish(t, result, unpin, old, listing, ordered)
		r.Pinned = p.pinned(root)
		r.SupersededBy = ordered.supersededBy()
		return r, err
	}))
	return nil
}

// Wait returns once all that was accepted has the copies that can be made now, and
// is listed. The work goes on if the wait fails.
func (u *Upload) Wait(t *task.Task) (results []PutResult, err error) {
	for _, accepted := range u.accepted {
		result, err := accepted.Wait(t)
		if err != nil {
			return nil, err
		}
		results = append(results, result)
	}
	return results, nil
}

// finish is the part of a put that waits for other peers. old is the name's record before.
func (u *Upload) finish(t *task.Task, r PutResult, unpin bool, old *wire.Record, listing *task.Future[names.Listing], ordered *orderedPut) (_ PutResult, err error) {
	p := u.peer
	defer p.Names.Wake() // only now, so that cataloguing a folder does not slow its copies
	r.Outcome, err = p.place(t, r.Root)
	if err == nil && unpin {
		r.Outcome, err = p.unpinPlaced(t, r.Root, r.Outcome)
	}
	r.Listing, _ = listing.Join(t) // a failure is in the listing
	if err == nil {
		err = u.dropOlder(t, &r, old, ordered)
	}
	return r, err
}

// reasonToKeep says why old content that a name had must stay. It returns nothing
// if the new content is at least as safe.
func (u *Upload) reasonToKeep(t *task.Task, r PutResult, old cid.Cid) string {
	p := u.peer
	had := p.Copies.Standing(old, p.self)
	oldCopies := min(had.Copies, had.Wanted)
	switch {
	case r.Unlisted != nil:
		return "other peers do not see the new name yet"
	case u.keepBecause != "":
		return u.keepBecause
	case p.Names.Recall(t) != nil:
		return "this peer has yet to learn whether another of its names needs it"
	case r.Copies >= r.Wanted:
		return ""
	case !had.Known: // a peer that was restored may not have met its holders yet
		return fmt.Sprintf("the new content has only %d of its %d copies", r.Copies, r.Wanted)
	case r.Copies < oldCopies:
		return fmt.Sprintf("the new content has only %d of its %d copies, and the old has %d", r.Copies, r.Wanted, oldCopies)
	}
	return ""
}

// naming says whether a put takes a name that has changed since its intent was written.
// One that a user waits for does. One that is finished in the background would
// undo a later change that has been acknowledged.
type naming bool

const (
	always          naming = true
	onlyIfUnchanged naming = false
)

// giveName gives pinned content the name that its intent has, if any, and returns
// the name's records before and after. It needs the content locked.
func (p *Peer) giveName(t *task.Task, intent *wire.Publication, when naming) (old *wire.Record, next []*wire.Publication, err error) {
	r := intent.GetRecord()
	if r.GetName() == "" {
		return nil, nil, nil
	}
	root := names.CID(r)
	r.Folder, err = p.isFolder(t, root)
	if err != nil {
		return nil, nil, err
	}
	intent.Indexed = intent.GetIndexed() && r.GetFolder()
	takeName := func(_ string, before *wire.Publication) (*wire.Publication, error) {
		old = before.GetRecord()
		if when == onlyIfUnchanged && old.GetSequence() != r.GetSequence() {
			return nil, errNameChanged
		}
		return intent, nil
	}
	update := p.ledger.Update
	if p.unfinished.tentative == root {
		update = p.ledger.UpdateTentatively
	}
	next, err = update(t, []string{r.GetName()}, takeName, names.Row{Key: intentKey(r)}, due(root, dueRecount))
	if err != nil {
		return nil, nil, err
	}
	if names.WasPut(old) && names.CID(old) != root {
		p.Copies.Changed(names.CID(old)) // its holders must not restore the old record
	}
	return old, next, nil
}

func (p *Peer) isFolder(t *task.Task, root cid.Cid) (folder bool, err error) {
	if root.Type() == cid.Raw { // as every small file is, which then needs no read
		return false, nil
	}
	err = t.OnDiskContext(func(ctx context.Context) (err error) {
		folder, err = p.files.IsFolder(ctx, root)
		return err
	})
	return folder, err
}

// place makes a file known whose copies have been declared, and waits for those that can be made now.
func (p *Peer) place(t *task.Task, root cid.Cid) (copies.Outcome, error) {
	var announced task.Flag
	p.announce(root, announced.Set)
	late := p.env.Clock.Now().Add(AnnounceWait)
	outcome, err := task.CallOrCancel(t, func(done func(copies.Outcome, error)) func() { return p.Copies.Place(root, done) })
	if !announced.IsSet() {
		_ = t.Within(late.Sub(p.env.Clock.Now()), func() error { return announced.Wait(t) }) // the put stands without it
	}
	return outcome, err
}
