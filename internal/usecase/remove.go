package usecase

import (
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"

	"cmp"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
)

// Removal is what a removal did.
type Removal struct {
	names.Listing
	Fate
	Root  cid.Cid
	Names []string
	// Pruned has the older versions that went, and Remaining those that the name still has.
	Pruned    []Pruned
	Remaining []names.Version
}

// errNameChanged means that another change of a name has come first.
var errNameChanged = errors.New("the name has changed")

// Remove withdraws one of this peer's names, and its content unless something else
// claims that. Its versions of other content stay. Given a CID, it withdraws the content with all
// its names and versions. Once it has changed anything, it goes on even if t is cancelled.
func (p *Peer) Remove(t *task.Task, typed string) (Removal, error) {
	end, err := p.admitChange(t)
	if err != nil {
		return Removal{}, err
	}
	defer end()
	ref, notCID := fileref.Parse(typed)
	switch {
	case notCID != nil:
		return p.removeName(t, typed)
	case len(ref.Path) > 0:
		return Removal{}, fmt.Errorf("%w, so leave out the path", names.ErrInFolder)
	}
	return p.removeContent(t, ref.Root)
}

func (p *Peer) removeName(t *task.Task, typed string) (Removal, error) {
	for {
		record, err := p.Names.FindOwn(t, typed)
		if err != nil {
			return Removal{}, p.hintAtVersions(t, typed, err)
		}
		root := names.CID(record)
		r, err := p.commitRemoval(t, root, func(t *task.Task, r *Removal) ([]*wire.Publication, error) {
			r.Names = []string{record.GetName()}
			tombstones, err := p.ledger.Update(t, r.Names, removeIfFor(root), due(root, dueRelease))
			if err != nil {
				return nil, err
			}
			if len(tombstones) == 0 {
				return nil, errNameChanged
			}
			// If the name had this content before too, those versions go, or they would keep it.
			r.Pruned, r.Fate, err = p.releaseWith(t, root, func(v names.Version) bool { return v.Name == record.GetName() })
			return tombstones, err
		})
		if !errors.Is(err, errNameChanged) {
			return p.withRemaining(t, record.GetName(), r, err)
		}
	}
}

func (p *Peer) removeContent(t *task.Task, root cid.Cid) (Removal, error) {
	c, err := p.claimsOn(t, root)
	if err != nil {
		return Removal{}, err
	}
	unknown := len(c.names) == 0 && !p.Copies.Published(root)
	if unknown && !p.Names.StaysIsolated(t) {
		// A peer that was restored may have published it all the same, and its holders would say so.
		p.locate(t, root)
		if err := p.Names.CatchUpOnAll(t); err != nil {
			return Removal{}, fmt.Errorf("cannot tell whether this peer has published %s: %w; %s", root, names.ErrIncomplete, names.WaitOrAccept)
		}
	}
	p.Names.Check(t, c.names...)
	return p.commitRemoval(t, root, func(t *task.Task, r *Removal) ([]*wire.Publication, error) {
		c, err := p.claimsOn(t, root)
		if err != nil {
			return nil, err
		}
		r.Names = c.names
		if c.copies == 0 && !p.Copies.Published(root) {
			r.Unaware, err = p.withdrawUnclaimed(t, root)
			r.Released = err == nil
			return nil, err
		}
		if err := p.ledger.Save(t, due(root, dueRelease), unnamedClaim(root, 0)); err != nil {
			return nil, err
		}
		tombstones, err := p.ledger.Update(t, c.names, removeIfFor(root))
		if err != nil {
			return nil, err
		}
		r.Pruned, r.Fate, err = p.releaseWith(t, root, anyVersion)
		return tombstones, err
	})
}

// removalStep changes the ledger and the copies, notes what it did, and returns the tombstones that it signed.
type removalStep func(t *task.Task, r *Removal) ([]*wire.Publication, error)

// commitRemoval runs step with the content locked, and publishes its tombstones.
// That has a task of its own, so that a client who leaves cuts no removal in half.
func (p *Peer) commitRemoval(t *task.Task, root cid.Cid, step removalStep) (Removal, error) {
	if err := p.Names.Recall(t); err != nil {
		return Removal{}, err
	}
	// The checks of the ring fail without a word when t is cancelled, so they prove nothing then.
	if err := t.Err(); err != nil {
		return Removal{}, err
	}
	return task.Start(p.tasks, func(t *task.Task) (Removal, error) {
		r := Removal{Root: root}
		unlock := p.locks.lock(t, root)
		tombstones, err := step(t, &r)
		unlock()
		if len(tombstones) == 0 {
			return r, err
		}
		r.Listing = p.Names.Publish(t, tombstones)
		p.Names.Wake()
		if r.Unlisted == nil {
			r.Unlisted = p.Names.AwaitFolders(t, r.Names)
		}
		return r, err
	}).Wait(t)
}

// removeIfFor spares a name that a put has just given to other content.
func removeIfFor(root cid.Cid) names.Decide {
	return func(_ string, p *wire.Publication) (*wire.Publication, error) {
		if !names.WasPutFor(p.GetRecord(), root) {
			return nil, nil
		}
		return names.Tombstone(p.GetRecord()), nil
	}
}

// withdrawUnclaimed withdraws content of which only its holders may know that this
// peer published it, or says why it cannot be removed here.
func (p *Peer) withdrawUnclaimed(t *task.Task, root cid.Cid) (unaware int, err error) {
	unaware, err = p.withdraw(t, root)
	if err == nil {
		return unaware, p.drop(t, root)
	}
	if !errors.Is(err, copies.ErrNotPublished) {
		return unaware, err
	}
	file, held := p.files.File(root)
	switch {
	case !held:
		return 0, fmt.Errorf("%w: this peer has not published %s, and only its publisher can remove it", fileref.ErrNotFound, root)
	case file.Pinned:
		return 0, fmt.Errorf("%s is %w, and only its publisher can remove it; unpin lets it go here", root, err)
	}
	return 0, fmt.Errorf("%s is %w, and only its publisher can remove it", root, err)
}

// Unpin turns a pinned file into cache, unless it is a durable copy too. It
// reports whether that was the last durable copy in the network. ref is how the
// file was asked for, and root what that leads to.
func (p *Peer) Unpin(t *task.Task, ref fileref.Ref, root cid.Cid) (last bool, err error) {
	file, _ := p.files.File(root) // if it is not held, unpinning says so
	last, err = task.CallOrCancel(t, func(done func(bool, error)) func() {
		return p.Copies.Unpin(root, file.Name != "", func() error { return p.files.Unpin(root) }, done)
	})
	if last && err == nil {
		p.log.Warn("the last copy of a file is now cache, and goes when its room is needed; pin it to keep it", "cid", root, "name", file.Name)
	}
	if !errors.Is(err, fileref.ErrNotFound) {
		return last, err
	}
	if len(ref.Path) > 0 && p.pinned(ref.Root) {
		folder := cmp.Or(ref.RootName, ref.Root.String())
		return false, fmt.Errorf("%w: that entry has no pin of its own; it lies inside %q, which is pinned and unpinned as a whole", fileref.ErrNotFound, folder)
	}
	if _, shared := p.Copies.ShareOf(root); shared {
		return false, nil // it has no pin to end, and stays as any durable copy does
	}
	return false, fmt.Errorf("%w: this peer does not hold %s", fileref.ErrNotFound, root)
}
