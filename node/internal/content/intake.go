package content

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// drainWait is how long a peer that is to leave waits for the work under way. A
// put from a pipe may never end.
const drainWait = 2 * time.Minute

var errLeaving = errors.New("this peer is leaving the network, and takes no more puts, imports, pins or removals; use another peer")

// Intake counts the puts, imports, pins and removals under way, so that a peer
// that leaves abandons none. The zero value is open.
type Intake struct {
	mu       sync.Mutex
	closed   bool
	underWay int
	drained  chan struct{} // if not nil, it is closed when underWay reaches 0
}

// Admit fails if the peer is leaving. Otherwise the caller calls done when its work has ended.
func (in *Intake) Admit() (done func(), err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.closed {
		return nil, errLeaving
	}
	in.underWay++
	return in.finish, nil
}

func (in *Intake) finish() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.underWay--
	if in.underWay == 0 && in.drained != nil {
		close(in.drained)
		in.drained = nil
	}
}

// Close admits nothing more, and waits for what is under way. It is for one caller at a time.
func (in *Intake) Close(ctx context.Context) error {
	in.mu.Lock()
	in.closed = true
	if in.underWay == 0 {
		in.mu.Unlock()
		return nil
	}
	drained := make(chan struct{})
	in.drained = drained
	in.mu.Unlock()
	select {
	case <-drained:
		return nil
	case <-time.After(drainWait):
		return fmt.Errorf("a put, import or pin is still under way after %v, so this peer stays; try again when it has ended", drainWait)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Reopen undoes Close, for a peer that stays after all.
func (in *Intake) Reopen() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.closed = false
}
