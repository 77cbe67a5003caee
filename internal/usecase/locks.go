package usecase

import (
	"github.com/ipfs/go-cid"

	"peerd/internal/task"
)

// contentLocks has a lock for each content, so that a removal that waits for
// holders delays no put of anything else.
type contentLocks map[cid.Cid]*task.Mutex

func (c contentLocks) lock(t *task.Task, root cid.Cid) (unlock func()) {
	m := c[root]
	if m == nil {
		m = new(task.Mutex)
		c[root] = m
	}
	m.Lock(t)
	return func() {
		m.Unlock()
		if m.Idle() {
			delete(c, root)
		}
	}
}
