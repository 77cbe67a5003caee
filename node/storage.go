package node

import (
	"errors"
	"fmt"

	"peerd/store"
)

func (n *Node) openStore() (err error) {
	c := n.content
	c.Store, err = store.Open(n.dir.Path("store"), store.Options{
		Capacity: n.cfg.Capacity, Eviction: n.cfg.Eviction, Changed: c.Changed,
		Recover: n.cfg.Recover, BeforeUpgrade: n.dir.Upgrade, Log: n.log,
	})
	if errors.Is(err, store.ErrNeedsRecovery) {
		return fmt.Errorf("%w. Nothing has been deleted: restore the folder from a backup, "+
			"or start peerd once with --recover to go on from what can still be read", err)
	}
	if err != nil {
		return err
	}
	n.undo = append(n.undo, c.Store.Close)
	// A store that had nothing to migrate, or was made anew, is in today's format too.
	return n.dir.Upgrade()
}
