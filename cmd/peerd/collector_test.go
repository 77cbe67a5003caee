package main

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"

	"peerd/internal/lab/testkit"
)

var sink []byte

func TestTheCollectorFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	paceCollector()
	reaches := func(want int64, garbage int) {
		testkit.Eventually(t, func() error {
			sink = make([]byte, garbage)
			sink = nil
			runtime.GC()
			percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(percent)
			if int64(percent[0].Value.Uint64()) != want {
				return fmt.Errorf("GOGC is %d, not %d", percent[0].Value.Uint64(), want)
			}
			return nil
		})
	}
	large := make([]byte, 4*garbageBytes)
	reaches(leastPercent, garbageBytes)
	reaches(-1, 0)
	if limit := debug.SetMemoryLimit(-1); limit < 5*garbageBytes || limit > 8*garbageBytes {
		t.Errorf("an idle heap of %d MiB is collected at %d MiB", len(large)>>20, limit>>20)
	}
	reaches(leastPercent, garbageBytes)
	runtime.KeepAlive(large)
	reaches(100, 0)
}
