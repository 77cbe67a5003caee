package protocol

import "time"

// Backoff is the one rule for trying again: the wait doubles with each failure,
// from First up to Max.
type Backoff struct{ First, Max time.Duration }

// Next returns the wait that follows last, which is 0 after a success.
func (b Backoff) Next(last time.Duration) time.Duration { return min(max(2*last, b.First), b.Max) }
