package loop

import (
	"testing"
	"time"
)

func TestTheSteadyClockCountsSleepAndNeverGoesBack(t *testing.T) {
	const year = 365 * 24 * time.Hour
	wall, monotonic := time.Unix(0, 0), time.Duration(0)
	c := &steadyClock{read: func() (time.Time, time.Duration) { return wall, monotonic }}
	for _, event := range []struct {
		what                  string
		wall, monotonic, want time.Duration
	}{
		{"a second passes", time.Second, time.Second, time.Second},
		{"the clock is set from 1970", 56 * year, time.Second, longestSleep + time.Second},
		{"the machine sleeps", time.Minute, 0, time.Minute},
		{"the clock steps back", -2 * time.Hour, time.Second, time.Second},
		{"the process is paused, and the clock steps back", -time.Hour, time.Minute, time.Minute},
		{"the clock is slewed", time.Second + time.Millisecond, time.Second, time.Second},
	} {
		before := c.now()
		wall, monotonic = wall.Add(event.wall), monotonic+event.monotonic
		if passed := c.now().Sub(before); passed != event.want {
			t.Errorf("%s: %v passed, want %v", event.what, passed, event.want)
		}
	}
}
