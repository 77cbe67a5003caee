package faults

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/internal/usecase"
)

// This file has the commands about versions, and the check of [KeepsVersions].

// versions lists a name's versions on its publisher, and checks them. then may go on with the list.
func (u *users) versions(p *process, name string, then func(*task.Task, []names.Version) error) {
	// It counts as a change, so that none of this name overlaps it.
	u.do(p, operation{"versions " + name, name}, func(t *task.Task) error {
		versions, err := p.peer.Versions(t, name)
		if err != nil && !errors.Is(err, fileref.ErrNotFound) {
			return err
		}
		u.counts.VersionLists++
		u.checkVersions(p.number, name, versions)
		if then == nil || len(versions) == 0 {
			return nil
		}
		return then(t, versions)
	})
}

// changeVersions restores or removes one of a name's older versions, or removes all.
func (u *users) changeVersions(p *process, name string) {
	u.versions(p, name, func(t *task.Task, versions []names.Version) error {
		v := pick(u.rng, versions[min(1, len(versions)-1):]) // not the newest, if there is another
		switch draw := u.rng.IntN(6); {
		case draw == 0:
			u.tracef("rm --all-versions %s", name)
			c := u.begin(&change{publisher: p.number, name: name, allVersions: true})
			r, err := p.peer.RemoveAllVersions(t, name)
			c.keepsName = err == nil && len(r.Names) == 0 // it was gone already, so no tombstone binds its readers
			return u.removed(c, r, err)
		case v.Current:
			return nil
		case draw == 1:
			u.tracef("rm %s --version %d, which is %s", name, v.Number, u.label(v.Root))
			c := u.begin(&change{publisher: p.number, name: name, keepsName: true, target: v.Root})
			r, err := p.peer.RemoveVersion(t, name, v.Number)
			return u.removed(c, r, err)
		}
		return u.restore(t, p, v)
	})
}

func (u *users) restore(t *task.Task, p *process, v names.Version) error {
	u.tracef("restore %s %d, which is %s", v.Name, v.Number, u.label(v.Root))
	c := u.begin(&change{publisher: p.number, name: v.Name, root: v.Root, copies: v.Copies})
	r, err := p.peer.Restore(t, v.Name, v.Number)
	if err != nil {
		return err
	}
	if r.Unlisted != nil {
		return r.Unlisted
	}
	c.version = r.Version.Number
	u.counts.Restores++
	u.acknowledge(c)
	return nil
}

// notePruned notes the versions that a change was reported to have removed.
func (u *users) notePruned(c *change, pruned []usecase.Pruned) {
	for _, p := range pruned {
		u.tracef("version %d of %s is removed", p.Number, p.Name)
		u.traceFate(p.Root, p.Fate)
		c.pruned = append(c.pruned, p.Version)
		c.noteFate(p.Root, p.Fate)
		u.counts.Pruned++
	}
}

// checkVersions judges the versions that a publisher lists while no change of the name is under way.
func (u *users) checkVersions(publisher int, name string, listed []names.Version) {
	if u.history.wasWiped(publisher) {
		if u.atRest {
			u.checkRecalledVersions(name, listed)
		}
		return
	}
	changes := u.history.byName[name]
	for i, c := range changes {
		isListed := slices.ContainsFunc(listed, func(v names.Version) bool { return v.Number == c.version && v.Root == c.root })
		if c.isPut() && c.acknowledged && !u.history.mayBePruned(c) && !isListed {
			u.fail(KeepsVersions, "%s was put as version %d of %s, which now has %s", u.label(c.root), c.version, name, u.describe(listed))
		}
		for _, gone := range c.pruned {
			// Once a name has no version left, its numbers begin again.
			putAgain := slices.ContainsFunc(changes[i+1:], func(later *change) bool { return later.root == gone.Root })
			isBack := slices.ContainsFunc(listed, func(v names.Version) bool { return v.Number == gone.Number && v.Root == gone.Root })
			if isBack && !putAgain {
				u.fail(KeepsVersions, "version %d of %s was removed, and it now has %s", gone.Number, name, u.describe(listed))
			}
		}
	}
}

// checkRecalledVersions judges those of a publisher that has lost its disk or was restored, once it has
// had time to learn them again. Their numbers may have changed, so they are known by their content.
func (u *users) checkRecalledVersions(name string, listed []names.Version) {
	for _, c := range u.history.byName[name] {
		if !c.isPut() {
			continue
		}
		isListed := slices.ContainsFunc(listed, func(v names.Version) bool { return v.Root == c.root })
		if isListed && u.history.withdrawn(c.root) {
			u.fail(KeepsVersions, "%s was withdrawn, and %s has %s", u.label(c.root), name, u.describe(listed))
		}
		// Only its holders can tell of it, and content that has another claim is not looked into.
		remembered := len(u.history.putsOf(c.root)) == 1 && c.wiped < c.promised() && !c.forgettable
		if remembered && u.history.stands(c) && !isListed {
			u.fail(KeepsVersions, "%s was put as %s and has holders, but that has %s", u.label(c.root), name, u.describe(listed))
		}
	}
}

func (u *users) describe(versions []names.Version) string {
	var list []string
	for _, v := range versions {
		list = append(list, fmt.Sprintf("%d: %s", v.Number, u.label(v.Root)))
	}
	return fmt.Sprintf("the versions %q", list)
}

// mayBePruned reports whether any command since a put may have removed its version. It goes
// by what was asked alone, and holds for a publisher whose disk was never wiped.
func (h *history) mayBePruned(put *change) bool {
	newer := 0          // the most versions that can have come since
	superseded := false // its content is surely not the current one
	for _, c := range h.after(put) {
		if c.isPut() {
			newer++
		}
		fewerCopies := c.root == put.root && c.copies < put.copies // the same content again sets the version's terms
		takesCurrent := c.replace || fewerCopies || !c.isPut() && !c.keepsName
		beyondKeep := c.keep > 0 && newer >= c.keep
		if c.allVersions || c.target == put.root || beyondKeep || takesCurrent && !superseded {
			return true
		}
		if c.root == put.root { // what takes the current version takes the name's others of that content too
			superseded = false
		} else if c.isPut() && c.acknowledged {
			superseded = true
		}
	}
	return false
}

// mayPrune reports whether a change may remove a version other than the one that it replaces.
func (c *change) mayPrune(root cid.Cid) bool { return c.allVersions || c.keep > 0 || c.target == root }
