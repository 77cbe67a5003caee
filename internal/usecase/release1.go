package usecase

import (
	"cmp"

	"github.com/ipfs/go-cid"

	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/copies"
)

// leftoversRow is a whole key in the ledger's table. It is there once what release 1 left behind has been looked for.
const leftoversRow = "l"

// adoptLeftoversOfRelease1 makes versions of the content that release 1 left behind when
// a name was put again. Puts wait for it, so that those versions get the first numbers.
// Only a complete pass writes its row, so an interrupted one is repeated.
func (p *Peer) adoptLeftoversOfRelease1(t *task.Task) {
	if done, _ := p.ledger.Value(leftoversRow); done != nil { // if it cannot be read, another pass does no harm
		return
	}
	formerNames, err := p.formerNamesOfRelease1(t)
	var roots names.RootSet
	for root := range formerNames {
		roots.Add(root)
	}
	for _, root := range p.oldestFirst(roots.Take()) {
		if t.Err() != nil {
			return
		}
		err = cmp.Or(p.adoptLeftover(t, root, []string{formerNames[root]}), err)
	}
	if err == nil {
		err = p.ledger.SaveLater(t, names.Row{Key: leftoversRow, Value: []byte{1}})
	}
	if err != nil && t.Err() == nil {
		p.log.Warn("could not list all the older versions from release 1; the next start will try again", "error", err)
	}
}

// formerNamesOfRelease1 returns, by content, the names that pins were put under and have lost.
// Release 1 struck such a name from the ledger, so only the store remembers it.
func (p *Peer) formerNamesOfRelease1(t *task.Task) (map[cid.Cid]string, error) {
	labels := map[cid.Cid]string{}
	for _, root := range p.files.Select(func(f File) bool { return f.Pinned && f.Name != "" }) {
		if file, _ := p.files.File(root); p.Copies.Published(root) { // one that has just gone has no name
			labels[root] = file.Name
		}
	}
	former := map[cid.Cid]string{}
	err := t.OnDisk(func() error {
		for root, name := range labels {
			// A pin may also have the name by which it was got, which is another publisher's.
			latest, err := p.ledger.Latest(name)
			if err != nil {
				return err
			}
			if latest != nil && !names.WasPutFor(latest, root) {
				former[root] = name
			}
		}
		return nil
	})
	return former, err
}

// unrecordedClaim returns the copies of content that release 1 put without a name,
// which it did not write down, or else 0.
func (p *Peer) unrecordedClaim(t *task.Task, root cid.Cid) (int, error) {
	file, _ := p.files.File(root) // one that is not held is not pinned
	if !file.Pinned || file.Name != "" {
		return 0, nil
	}
	records, err := p.ledger.EverPutFor(t, root)
	if err != nil || len(records) > 0 {
		return 0, err
	}
	// A version outlasts the record of a name that was removed, and explains the manifest too.
	versions, err := p.ledger.VersionsOf(t, root)
	if err != nil || len(versions) > 0 {
		return 0, err
	}
	return p.Copies.Standing(root, p.self).Wanted, nil
}

// unpinPlaced leaves a whole file to the pool, after a put has pinned and placed it.
// The pin stays if no other peer has the file.
func (p *Peer) unpinPlaced(t *task.Task, root cid.Cid, placed copies.Outcome) (copies.Outcome, error) {
	if placed.Copies < placed.Wanted {
		return placed, nil
	}
	unpin := func() error { return p.files.Unpin(root) }
	last, err := task.CallOrCancel(t, func(done func(bool, error)) func() { return p.Copies.UnpinUnlessLast(root, unpin, done) })
	if last || err != nil {
		return placed, err
	}
	return task.CallOrCancel(t, func(done func(copies.Outcome, error)) func() { return p.Copies.Place(root, done) })
}
