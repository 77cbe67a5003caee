package transfer

import (
	"sync/atomic"
	"time"
)

// epoch lies before every moment. A time that is made from it has a monotonic reading.
var epoch = time.Now().Add(-time.Second)

// moment is a time that goroutines share. It is kept as a distance from epoch,
// since a wall time would make a step of the clock look like a stalled transfer.
type moment struct{ sinceEpoch atomic.Int64 }

func (m *moment) Store(t time.Time) { m.sinceEpoch.Store(int64(t.Sub(epoch))) }

// Load returns the zero time until a moment has been stored.
func (m *moment) Load() time.Time {
	since := m.sinceEpoch.Load()
	if since == 0 {
		return time.Time{}
	}
	return epoch.Add(time.Duration(since))
}
