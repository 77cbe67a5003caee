package usecase

import (
	"github.com/ipfs/go-cid"

	"peerd/internal/task"
)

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
