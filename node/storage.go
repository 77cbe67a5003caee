package node

import (
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"

	"peerd/node/internal/content"
	"peerd/store"
)

func (n *Node) openStore() (err error) {
	n.store, err = store.Open(n.dir.Path("store"), store.Options{
		Capacity: n.cfg.Capacity, Eviction: n.cfg.Eviction,
		Changed: func(root cid.Cid, held bool) { n.content.Changed(root, held) },
		Recover: n.cfg.Recover, BeforeUpgrade: n.dir.Upgrade, Log: n.log,
	})
	if errors.Is(err, store.ErrNeedsRecovery) {
		return fmt.Errorf("%w. Nothing has been deleted: restore the folder from a backup, "+
			"or start peerd once with --recover to go on from what can still be read", err)
	}
	if err != nil {
		return err
	}
	n.undo = append(n.undo, n.store.Close)
	n.inventory = content.NewInventory(n.store, n.metrics)
	n.outbox, err = content.NewOutbox(n.store, n.dir.Path("outbox"))
	if err != nil {
		return err
	}
	// A store that had nothing to migrate, or was made anew, is in today's format too.
	return n.dir.Upgrade()
}
