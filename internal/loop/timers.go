package loop

import (
	"sync"
	"time"
)

// Waking the process costs an idle peer more than what it then does. So long timers
// that end at about the same time share one wake-up, and those that repeat stay together.
const (
	// Timers from leastShared to mostShared end with a slot, and never early. Longer ones are too rare to matter.
	leastShared = time.Second
	mostShared  = time.Hour
	slotLength  = 25 * time.Millisecond
)

// sharedTimers is safe for concurrent use.
type sharedTimers struct {
	epoch time.Time // slots are counted from it, on the monotonic clock

	mu    sync.Mutex
	slots map[int64][]func()
}

// after has run called with f, among others, d or a little more from now.
func (t *sharedTimers) after(d time.Duration, f func(), run func([]func())) {
	elapsed := time.Since(t.epoch)
	slot := int64((elapsed+d)/slotLength) + 1
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.slots[slot] == nil {
		time.AfterFunc(time.Duration(slot)*slotLength-elapsed, func() { run(t.take(slot)) })
	}
	t.slots[slot] = append(t.slots[slot], f)
}

func (t *sharedTimers) take(slot int64) []func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	due := t.slots[slot]
	delete(t.slots, slot)
	return due
}
