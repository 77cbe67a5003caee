package loop

import "time"

const (
	// The wall clock gaining leastSleep on the monotonic one is taken for a sleep.
	leastSleep = time.Second
	// A sleep counts as at most longestSleep. That ends every lease and pause, and
	// keeps a clock that is set from 1970 to today from ending the day-long waits too.
	longestSleep = time.Hour
)

// steadyClock is the protocols' time. It starts at the wall time and never goes
// back. Unlike the monotonic clock it counts the time that the machine has slept,
// since other peers have gone on meanwhile. It is used inside the loop.
type steadyClock struct {
	// read returns the wall time, and the monotonic time since any fixed moment.
	read func() (wall time.Time, monotonic time.Duration)

	steady, wall time.Time
	monotonic    time.Duration
}

func newSteadyClock() *steadyClock {
	start := time.Now()
	return &steadyClock{read: func() (time.Time, time.Duration) {
		now := time.Now()
		return now.Round(0), now.Sub(start)
	}}
}

func (c *steadyClock) now() time.Time {
	wall, monotonic := c.read()
	passed := monotonic - c.monotonic
	if slept := wall.Sub(c.wall) - passed; slept >= leastSleep {
		passed += min(slept, longestSleep)
	}
	if c.steady.IsZero() {
		c.steady, passed = wall, 0
	}
	c.steady, c.wall, c.monotonic = c.steady.Add(passed), wall, monotonic
	return c.steady
}
