package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Go lets garbage grow as large as the live heap, which for a peer is mostly
// the index of its store. Beyond garbageBytes it gets only leastPercent.
const (
	garbageBytes = 32 << 20
	leastPercent = 30
)

func gcPercent(liveBytes uint64) int {
	return int(max(100*garbageBytes/max(liveBytes, garbageBytes), leastPercent))
}

// paceCollector applies gcPercent after every collection, unless the operator has set GOGC.
func paceCollector() {
	if os.Getenv("GOGC") == "" {
		adjustCollector(100)
	}
}

func adjustCollector(percent int) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	next := gcPercent(live[0].Value.Uint64())
	if next != percent {
		debug.SetGCPercent(next)
	}
	runtime.AddCleanup(new(*byte), adjustCollector, next)
}
