package transfer

import (
	"testing"
	"time"
)

func TestAMomentKeepsItsMonotonicReading(t *testing.T) {
	var m moment
	if !m.Load().IsZero() {
		t.Errorf("an unset moment is %v", m.Load())
	}
	now := time.Now()
	m.Store(now)
	if got := m.Load(); !got.Equal(now) || got == got.Round(0) { //nolint:staticcheck // only == tells whether the reading is there
		t.Errorf("stored %v, and loaded %v", now, got)
	}
}
