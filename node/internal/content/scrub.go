package content

import (
	"context"
	"math"
	"time"
)

const (
	// scrubSteps is the number of steps in one background pass over the store.
	scrubSteps = 10000
	// shortestScrubStep paces a short pass.
	shortestScrubStep = 200 * time.Millisecond
)

// RunScrubber verifies the whole store once every period, in small steps, until
// ctx ends. The wall clock says where it begins, so a restart does not start
// over; from there it goes by the time that has passed.
func (m *Maintenance) RunScrubber(ctx context.Context, period time.Duration) {
	began := time.Now()
	offset := time.Duration(max(began.UnixNano(), 0)) % period
	position := func(elapsed time.Duration) uint32 {
		return uint32(float64((offset+elapsed%period)%period) / float64(period) * math.MaxUint32)
	}
	var last time.Duration
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(max(period/scrubSteps, shortestScrubStep)):
		}
		if m.store.Fault() != nil {
			continue // it could not record what it finds; the next step makes up for this one
		}
		now := time.Since(began)
		ranges := [][2]uint32{{position(last), position(now)}}
		if now-last >= period {
			ranges = [][2]uint32{{0, math.MaxUint32}}
		} else if position(now) < position(last) {
			ranges = [][2]uint32{{position(last), math.MaxUint32}, {0, position(now)}}
		}
		for _, r := range ranges {
			v, err := m.store.Verify(ctx, r[0], r[1], nil)
			m.metrics.ScrubbedBytes.Add(float64(v.Bytes))
			if err != nil && ctx.Err() == nil {
				m.log.Error("could not verify the store", "error", err)
			}
		}
		last = now
	}
}
