package node

import "peerd/store"

func (n *Node) openStore() (err error) {
	c := n.content
	c.Store, err = store.Open(n.dir.Path("store"), store.Options{
		Capacity: n.cfg.Capacity, Eviction: n.cfg.Eviction, Changed: c.Changed, Log: n.log,
	})
	if err == nil {
		n.undo = append(n.undo, c.Store.Close)
	}
	return err
}
