package usecase

import (
	"github.com/ipfs/go-cid"

	"peerd/internal/names"
	"peerd/internal/task"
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
	formerNames, err := p.ledger.FormerNames(t)
	var roots names.RootSet
	for root := range formerNames {
		roots.Add(root)
	}
	complete := err == nil
	for _, root := range p.oldestFirst(roots.Take()) {
		if leftover, err := p.isLeftover(t, root); err == nil && !leftover {
			continue
		}
		// One that is not pinned would wait for other peers, and so is left to the background.
		adopted := p.pinned(root) && p.adoptLeftover(t, root, formerNames[root]) == nil
		if !adopted {
			p.leftovers.add(root, formerNames[root])
			complete = false
		}
	}
	if complete {
		err = p.ledger.SaveLater(t, names.Row{Key: leftoversRow, Value: []byte{1}})
	}
	if err != nil && t.Err() == nil {
		p.log.Warn("could not look for older versions from release 1; the next start will", "error", err)
	}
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
	return p.Copies.Standing(root, p.self).Wanted, nil
}
