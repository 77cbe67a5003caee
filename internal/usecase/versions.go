package usecase

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/wire"
)

// A version of a name claims its content just as a name does. The ledger records it
// with the name (see [names.Version]); this file lists, restores and prunes versions.
// To prune one is to drop its claim, and to release the content if that was the last.

// Pruned is a version that was removed, and what became of its content.
type Pruned struct {
	names.Version
	Fate
}

// Pruning is what came of a put's [Put.Keep]. With [Put.Replace], it has the earlier versions of the previous content.
type Pruning struct {
	Pruned []Pruned
	// NotPrunedBecause is a clause that says why more versions stay than were asked for, or empty.
	NotPrunedBecause string
}

// Versions returns the versions of one of this peer's names, the newest first. Without
// a name, it returns those of every name that has an older one.
func (p *Peer) Versions(t *task.Task, typed string) (all []names.Version, err error) {
	if err := p.unfinished.resumed.Wait(t); err != nil {
		return nil, err
	}
	if typed != "" {
		return p.Names.FindVersions(t, typed)
	}
	listed, err := p.ledger.WithOlderVersions(t)
	if err != nil {
		return nil, err
	}
	for _, name := range listed {
		versions, err := p.ledger.Versions(t, name)
		if err != nil {
			return nil, err
		}
		all = append(all, versions...)
	}
	return all, nil
}

// ResolveVersion is [Peer.Resolve] for a version of one of this peer's names.
func (p *Peer) ResolveVersion(t *task.Task, typed string, number int) (fileref.Ref, error) {
	if err := p.unfinished.resumed.Wait(t); err != nil {
		return fileref.Ref{}, err
	}
	return p.Names.ResolveVersion(t, typed, number)
}

// admitChange is [Peer.Admit] for a change of names, which must not overtake those of the last run.
func (p *Peer) admitChange(t *task.Task) (end func(), err error) {
	end, err = p.Admit()
	if err != nil {
		return nil, err
	}
	if err := p.unfinished.resumed.Wait(t); err != nil {
		end()
		return nil, err
	}
	return end, nil
}

// Restoration is what a restore did.
type Restoration struct {
	names.Listing
	// Version is the name's current version now.
	Version names.Version
	// Previous is the other content that the name had, if any. It stays as a version.
	Previous cid.Cid
}

// Restore points a name at the content of one of its versions, which makes a new version.
// The content has its copies already, so none of it is read, and it need not be on this peer.
func (p *Peer) Restore(t *task.Task, typed string, number int) (Restoration, error) {
	end, err := p.admitChange(t)
	if err != nil {
		return Restoration{}, err
	}
	defer end()
	v, err := p.Names.FindVersion(t, typed, number)
	if err != nil {
		return Restoration{}, err
	}
	if !p.Copies.Published(v.Root) {
		p.locate(t, v.Root) // its holders would say if it is
	}
	if err := t.Err(); err != nil {
		return Restoration{}, err
	}
	// This has a task of its own, so that a client who leaves cuts no restore in half.
	return task.Start(p.tasks, func(t *task.Task) (Restoration, error) {
		r, next, err := p.repoint(t, v)
		r.Listing = p.Names.Publish(t, next)
		p.Names.Wake()
		return r, err
	}).Wait(t)
}

// repoint gives a version's content its name again, and returns the record to publish.
func (p *Peer) repoint(t *task.Task, v names.Version) (r Restoration, next []*wire.Publication, err error) {
	defer p.locks.lock(t, v.Root)()
	if !p.Copies.Published(v.Root) {
		return r, nil, fmt.Errorf("%w: version %d of %q has been withdrawn, or no peer that has it answers", fileref.ErrNotFound, v.Number, v.Name)
	}
	intent := &wire.Publication{Indexed: v.Indexed, Record: &wire.Record{
		Name: v.Name, Cid: v.Root.Bytes(), Size: uint64(v.Size), Tags: v.Tags, Copies: uint32(v.Copies),
	}}
	old, next, err := p.giveName(t, intent, always)
	if err != nil {
		return r, nil, err
	}
	_, end := p.puts.enter(v.Name, v.Root) // so that the puts under way say that they were overtaken
	end()
	if names.Live(old) && names.CID(old) != v.Root {
		r.Previous = names.CID(old)
	}
	if p.doDue(t, v.Root) != nil {
		p.retryLater(v.Root) // the version has kept the manifest as it should be, so the restore stands
	}
	r.Version = p.versionPut(t, v.Name, v.Root)
	return r, next, nil
}

// versionPut returns the version that has just been put, or none without a name. It needs the content locked.
func (p *Peer) versionPut(t *task.Task, name string, root cid.Cid) names.Version {
	if name == "" {
		return names.Version{}
	}
	versions, err := p.ledger.VersionsOf(t, root)
	if i := slices.IndexFunc(versions, func(v names.Version) bool { return v.Name == name }); i >= 0 {
		return versions[i]
	}
	p.log.Warn("could not read the version that was just put", "name", name, "error", err) // the put stands all the same
	return names.Version{}
}

// dropOlder prunes the versions that a put was asked to, now that its own has its copies and its name.
// old is the name's record before.
func (u *Upload) dropOlder(t *task.Task, r *PutResult, old *wire.Record, ordered *orderedPut) error {
	replaces := u.put.Replace && r.Previous.Defined()
	switch {
	case !replaces && u.put.Keep == 0:
		return nil
	case replaces && names.InFolder(old):
		r.NeededBy = names.TopOf(old)
		return nil
	}
	if err := ordered.awaitEarlier(t); err != nil {
		return err
	}
	if r.Version.Number == 0 { // it could not be read, and without it no version counts as older
		return errors.New("the put is done, but its older versions could not be read, and stay")
	}
	if replaces {
		return u.dropPrevious(t, r)
	}
	return u.dropBeyondKeep(t, r)
}

// dropPrevious releases the content that a put has replaced. If the name had that
// content more than once, all those versions go, or they would keep it.
func (u *Upload) dropPrevious(t *task.Task, r *PutResult) error {
	p := u.peer
	r.KeptBecause = u.reasonToKeep(t, *r, r.Previous)
	if r.KeptBecause != "" {
		return nil
	}
	defer p.locks.lock(t, r.Previous)()
	if err := p.ledger.Save(t, due(r.Previous, dueRelease)); err != nil {
		return err
	}
	pruned, fate, err := p.releaseWith(t, r.Previous, func(v names.Version) bool { return v.Name == u.put.Name && v.OlderThan(r.Version) })
	r.Pruned, r.Fate = pruned[min(1, len(pruned)):], fate // the newest is the previous one, of which the fate tells
	return err
}

// releaseWith is [Peer.release], after [Peer.dropVersionsOf].
func (p *Peer) releaseWith(t *task.Task, root cid.Cid, chosen func(names.Version) bool) (pruned []Pruned, f Fate, err error) {
	dropped, err := p.dropVersionsOf(t, root, chosen)
	if err != nil {
		p.retryLater(root)
		return nil, f, err
	}
	f, err = p.release(t, root)
	for _, v := range dropped {
		pruned = append(pruned, Pruned{v, f})
	}
	return pruned, f, err
}

// dropBeyondKeep prunes all but the newest versions, the oldest first. It counts back from
// the put's own, since a later put that is still under way may yet turn out short of copies.
func (u *Upload) dropBeyondKeep(t *task.Task, r *PutResult) error {
	p := u.peer
	older, err := p.ledger.Versions(t, u.put.Name)
	if err != nil {
		return err
	}
	older = slices.DeleteFunc(older, func(v names.Version) bool { return !v.OlderThan(r.Version) })
	surplus := older[min(u.put.Keep-1, len(older)):]
	for _, v := range slices.Backward(surplus) {
		if reason := u.reasonToKeep(t, *r, v.Root); reason != "" {
			r.NotPrunedBecause = reason
			continue
		}
		unlock := p.locks.lock(t, v.Root)
		pruned, err := p.prune(t, v)
		unlock()
		if err != nil {
			return fmt.Errorf("the put is done, but version %d is not removed yet: %w", v.Number, err)
		}
		r.Pruned = append(r.Pruned, pruned...)
		if len(pruned) > 0 && v.Root == r.Previous && v.Number == older[0].Number {
			r.Fate = pruned[0].Fate
		}
	}
	return nil
}

// prune drops an older version, and releases its content. It returns that version, or
// none if another command has come first. It needs the content locked.
func (p *Peer) prune(t *task.Task, v names.Version) ([]Pruned, error) {
	dropped, err := p.ledger.DropVersion(t, v, due(v.Root, dueRelease))
	if !dropped {
		return nil, err
	}
	fate, err := p.release(t, v.Root)
	return []Pruned{{v, fate}}, err
}

// anyVersion is for [Peer.dropVersionsOf].
func anyVersion(names.Version) bool { return true }

// dropVersionsOf drops some of the older versions that have a content, and returns them, by name and
// then the newest first. It needs the content locked, and [dueRelease] on disk unless that is withdrawn.
func (p *Peer) dropVersionsOf(t *task.Task, root cid.Cid, chosen func(names.Version) bool) (all []names.Version, err error) {
	versions, err := p.ledger.VersionsOf(t, root)
	if err != nil {
		return nil, err
	}
	for _, v := range versions {
		if !chosen(v) {
			continue
		}
		dropped, err := p.ledger.DropVersion(t, v)
		if err != nil {
			return all, err
		}
		if dropped {
			all = append(all, v)
		}
	}
	return all, nil
}

// RemoveVersion removes one older version of a name, and its content unless something else claims that.
func (p *Peer) RemoveVersion(t *task.Task, typed string, number int) (Removal, error) {
	end, err := p.admitChange(t)
	if err != nil {
		return Removal{}, err
	}
	defer end()
	v, err := p.Names.FindVersion(t, typed, number)
	if err != nil {
		return Removal{}, err
	}
	if v.Current {
		return Removal{}, fmt.Errorf("version %d is what %q names now; restore another first, or remove the name", number, v.Name)
	}
	r, err := p.removeOlder(t, v)
	if err == nil && len(r.Pruned) == 0 {
		err = fmt.Errorf("%w: another command has just removed version %d of %q", fileref.ErrNotFound, number, v.Name)
	}
	return p.withRemaining(t, v.Name, r, err)
}

// RemoveAllVersions removes a name's older versions, and then the name, which may be gone
// already. In that order, a removal that is cut short leaves the newest, and can be run again.
func (p *Peer) RemoveAllVersions(t *task.Task, typed string) (r Removal, err error) {
	end, err := p.admitChange(t)
	if err != nil {
		return r, err
	}
	defer end()
	versions, err := p.Names.FindVersions(t, typed)
	if err != nil {
		return r, err
	}
	var pruned []Pruned
	unaware := 0
	for _, v := range slices.Backward(versions) {
		if v.Current {
			r, err = p.removeName(t, typed)
		} else {
			r, err = p.removeOlder(t, v)
		}
		if err != nil {
			return r, err
		}
		pruned, unaware = append(pruned, r.Pruned...), max(unaware, r.Unaware)
	}
	r.Pruned, r.Unaware = pruned, unaware
	return p.withRemaining(t, versions[0].Name, r, nil) // a put may have added one meanwhile
}

func (p *Peer) removeOlder(t *task.Task, v names.Version) (Removal, error) {
	return p.commitRemoval(t, v.Root, func(t *task.Task, r *Removal) (_ []*wire.Publication, err error) {
		r.Pruned, err = p.prune(t, v)
		if len(r.Pruned) > 0 {
			r.Fate = r.Pruned[0].Fate
		}
		return nil, err
	})
}

// withRemaining adds to a removal that has succeeded the older versions that a name still has.
func (p *Peer) withRemaining(t *task.Task, name string, r Removal, failure error) (Removal, error) {
	if failure != nil {
		return r, failure
	}
	versions, err := p.ledger.Versions(t, name)
	r.Remaining = slices.DeleteFunc(versions, func(v names.Version) bool { return v.Current })
	return r, err
}

// hintAtVersions tells one who has found no name to remove that its older versions are still there.
func (p *Peer) hintAtVersions(t *task.Task, typed string, failure error) error {
	if !errors.Is(failure, fileref.ErrNotFound) {
		return failure
	}
	versions, err := p.Names.FindVersions(t, typed)
	if err != nil {
		return failure
	}
	return fmt.Errorf("%w: %q has been removed, but older versions of it remain; `rm --all-versions` removes them", fileref.ErrNotFound, versions[0].Name)
}
