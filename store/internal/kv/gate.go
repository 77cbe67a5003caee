package kv

import "sync"

// gate is a read-write lock that lets readers in while a writer waits. With
// [sync.RWMutex], a goroutine that opens a second view inside its first would
// deadlock against a waiting repair. The zero value is open.
type gate struct {
	mu      sync.Mutex
	changed sync.Cond
	inside  int
	closed  bool
}

func (g *gate) enter() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for g.closed {
		g.changed.Wait()
	}
	g.inside++
}

func (g *gate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inside--
	if g.inside == 0 {
		g.changed.Broadcast()
	}
}

// shut waits for a moment when nobody is inside, and then keeps all out. One caller at a time.
func (g *gate) shut() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.changed.L == nil {
		g.changed.L = &g.mu
	}
	for g.inside > 0 {
		g.changed.Wait()
	}
	g.closed = true
}

func (g *gate) reopen() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = false
	g.changed.Broadcast()
}
