package names

import (
	"github.com/ipfs/go-cid"

	"peerd/protocol/wire"
	"peerd/store"
)

// upgradeFromRelease1 finds the highest sequence number, which release 1 did not
// keep. It has each folder catalogued again, since release 1 gave twins one name.
// Only a complete upgrade writes the number, so an interrupted one is repeated.
func (l *ledger) upgradeFromRelease1() error {
	// The rows are deferred, since a full disk must not stop the start.
	err := l.each("", func(batch []*wire.Publication) error {
		for _, p := range batch {
			l.last = max(l.last, p.GetRecord().GetSequence())
			if name := p.GetRecord().GetName(); p.GetIndexed() {
				l.folders[name] = true
				l.deferred = append(l.deferred, store.Row{Key: []byte(folderRow + name), Value: mark})
			}
		}
		return nil
	})
	if l.inherited {
		l.deferred = append(l.deferred, l.lastRow())
	}
	return err
}

// unrecordedClaim returns the copies of content that release 1 put without a name,
// which it did not write down, or else 0.
func (s *Service) unrecordedClaim(root cid.Cid) (int, error) {
	file, _ := s.content.Store.File(root) // one that is not held is not pinned
	if file.Kind != store.Pinned || file.Name != "" {
		return 0, nil
	}
	records, err := s.ledger.everPutFor(root)
	if err != nil || len(records) > 0 {
		return 0, err
	}
	return s.content.Copies.Standing(root, s.content.Host.ID()).Wanted, nil
}
