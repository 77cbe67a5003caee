package names

import (
	"sync"

	"github.com/ipfs/go-cid"
)

// contentLocks has a lock for each content, so that a removal that waits for
// holders delays no put of anything else. The zero value is ready for use.
type contentLocks struct {
	mu   sync.Mutex
	held map[cid.Cid]chan struct{} // each is closed on unlocking
}

func (c *contentLocks) lock(root cid.Cid) (unlock func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.held[root] != nil {
		freed := c.held[root]
		c.mu.Unlock()
		<-freed
		c.mu.Lock()
	}
	if c.held == nil {
		c.held = map[cid.Cid]chan struct{}{}
	}
	c.held[root] = make(chan struct{})
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.held[root])
		delete(c.held, root)
	}
}

// contentSet is a set of contents that wait for some work. The zero value is
// empty, and it is safe for concurrent use.
type contentSet struct {
	mu    sync.Mutex
	roots map[cid.Cid]bool
}

func (c *contentSet) add(root cid.Cid) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.roots == nil {
		c.roots = map[cid.Cid]bool{}
	}
	c.roots[root] = true
}

// take empties the set, and returns what it had.
func (c *contentSet) take() map[cid.Cid]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	roots := c.roots
	c.roots = nil
	return roots
}
