package main

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestTheCollectorFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	paceCollector()
	reaches := func(want uint64) {
		testkit.Eventually(t, func() error {
			runtime.GC()
			percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			if metrics.Read(percent); percent[0].Value.Uint64() != want {
				return fmt.Errorf("GOGC is %d, not %d", percent[0].Value.Uint64(), want)
			}
			return nil
		})
	}
	large := make([]byte, 4*garbageBytes)
	reaches(leastPercent)
	runtime.KeepAlive(large)
	reaches(100)
}
