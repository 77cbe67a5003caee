package faults

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
)

// This file has the checks of the files that are held in parts.

// checkCommitted follows the acknowledgement of a put in parts. The copies that it reported must be on
// disks that have the commit too. Any other would go with its lease if its peer crashed and was cut off.
func (w *world) checkCommitted(put *change) {
	var committed []int
	for _, m := range w.machines {
		if m.disk.hasManifest(put.root, w.machines[put.publisher].id()) {
			committed = append(committed, m.number)
		}
	}
	for _, id := range w.layouts[put.root] {
		keepers := slices.DeleteFunc(w.keepers(put.root, id), func(number int) bool { return !slices.Contains(committed, number) })
		if len(keepers)+put.wipedOf[id] < put.promised() && w.history.stands(put) {
			w.fail(Durable, "%s was put with %d copies, and only peers %v have %s and its commit", w.label(put.root), put.promised(), keepers, w.label(id))
		}
	}
}

// lostItsOwnCopies reports that wiped disks may have had all copies of one of a file's parts.
// Other files may have that part too, but no search for this one leads to their holders.
func (w *world) lostItsOwnCopies(root cid.Cid) bool {
	puts := w.history.putsOf(root)
	struck := slices.ContainsFunc(puts, func(put *change) bool { return put.wiped > 0 })
	survived := slices.ContainsFunc(puts, func(put *change) bool { return put.wiped < put.promised() && w.history.stands(put) })
	return w.layouts.isSplit(root) && struck && !survived
}

// unsettledParts says which part is not yet as it should be.
func (w *world) unsettledParts() (Invariant, error) {
	checked := map[cid.Cid]bool{}
	for _, root := range w.history.contents() {
		for _, id := range w.layouts[root] {
			if checked[id] {
				continue
			}
			checked[id] = true
			if broken, err := w.checkPart(id); err != nil {
				return broken, err
			}
		}
	}
	return "", nil
}

// checkSplitTerms fails unless the publishers of a split file ask for the copies that their puts did.
func (w *world) checkSplitTerms(root cid.Cid) error {
	for _, m := range w.machines {
		wanted := m.process.peer.Copies.Standing(root, m.id()).Wanted
		if standing, ever := w.history.copiesAsked(root, m.number); wanted < standing || wanted > ever {
			return fmt.Errorf("%s wants %d copies of %s, and its puts ask for %d to %d", m, wanted, w.label(root), standing, ever)
		}
	}
	return nil
}

// checkPart fails unless a part is kept only for files that may stand, and has exactly their copies.
func (w *world) checkPart(id cid.Cid) (Invariant, error) {
	holders := w.holders(id)
	if len(holders) == 0 {
		return "", nil // checkDurable has judged that
	}
	files := slices.DeleteFunc(w.filesWith(id), func(root cid.Cid) bool {
		return !slices.ContainsFunc(w.history.putsOf(root), func(put *change) bool { return !put.reading })
	})
	if len(files) == 0 {
		return LeavesNothing, fmt.Errorf("no put of %s was finished, and peers %v keep it", w.label(id), holders)
	}
	files = slices.DeleteFunc(files, w.history.withdrawn)
	if len(files) == 0 {
		return StaysRemoved, fmt.Errorf("every file with %s was removed, and peers %v keep it", w.label(id), holders)
	}
	least, most := 0, 0
	for _, root := range files {
		for _, m := range w.machines {
			atLeast, atMost := w.copiesOfPart(id, root, m)
			least, most = max(least, atLeast), most+atMost
		}
	}
	for _, holder := range holders {
		if m := w.machines[holder]; len(m.process.peer.Copies.FilesWith(id)) == 0 {
			return LeavesNothing, fmt.Errorf("%s keeps %s for no file that is published", m, w.label(id))
		}
	}
	if len(holders) < least && w.hasRoomFor(id) || len(holders) > most {
		return Converges, fmt.Errorf("%s should have %d to %d copies, and peers %v have it", w.label(id), least, most, holders)
	}
	return "", nil
}

// copiesOfPart returns how many copies of a part one publisher's manifests for one file account for.
func (w *world) copiesOfPart(id, root cid.Cid, publisher *machine) (least, most int) {
	for _, holder := range w.holders(id) {
		machine := w.machines[holder].process.peer.Copies
		if slices.Contains(machine.FilesWith(id), root) {
			most = max(most, machine.Standing(root, publisher.id()).Wanted)
		}
	}
	standing, _ := w.history.copiesAsked(root, publisher.number)
	if publisher.process.peer.Copies.Standing(root, publisher.id()).Split {
		least = standing
	}
	if !w.history.wasWiped(publisher.number) {
		return least, most
	}
	// One that has forgotten a file splits it anew when it is put again, and each split has its own copies.
	splits := 0
	for _, put := range w.history.putsOf(root) {
		if put.publisher == publisher.number && !put.reading {
			splits++
		}
	}
	return least, most * splits
}

// checkPublished fails if a peer asks for copies of a split file that is no version of any of its
// names. A put that was cut off after its commit would be one: it would keep its room for good, unseen.
func (u *users) checkPublished(p *process) {
	if u.history.wasWiped(p.number) { // only its disk knew that the put was unfinished
		return
	}
	u.do(p, operation{what: "versions of all names"}, func(t *task.Task) error {
		var listed []names.Version
		for _, name := range u.history.names {
			if u.history.byName[name][0].publisher != p.number {
				continue
			}
			versions, err := p.peer.Versions(t, name)
			if err != nil && !errors.Is(err, fileref.ErrNotFound) {
				return err
			}
			listed = append(listed, versions...)
		}
		for _, root := range u.history.contents() {
			if !u.layouts.isSplit(root) || !p.peer.Copies.Published(root) {
				continue
			}
			if !slices.ContainsFunc(listed, func(v names.Version) bool { return v.Root == root }) {
				u.fail(LeavesNothing, "%s publishes %s, and its names have %s", p.machine, u.label(root), u.describe(listed))
			}
			wiped := slices.ContainsFunc(u.history.putsOf(root), func(put *change) bool { return put.wiped > 0 })
			if !wiped && u.lost(root) {
				u.fail(Durable, "%s publishes %s, of which parts are missing", p.machine, u.label(root))
			}
		}
		return nil
	})
}
