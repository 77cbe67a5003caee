package main

import (
	"math"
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

// heap is the state of the memory after a collection, in bytes.
type heap struct {
	live uint64
	// allocated counts all allocations since the start.
	allocated uint64
	// inUse is what counts against a memory limit, without the free pages of the heap.
	inUse uint64
}

// pace says when the collector runs next: by a percentage of garbage, or with -1 at a memory limit.
type pace struct {
	percent int
	limit   int64
}

// nextPace follows a collection. Under a percentage Go also collects every two minutes,
// which would be most of what an idle peer with a large store does. So after such a
// collection, which has found little garbage, the same garbage is allowed by a limit instead.
func nextPace(before, now heap) pace {
	percent := gcPercent(now.live)
	garbage := now.live * uint64(percent) / 100
	idle := now.allocated-before.allocated < garbage/4
	if idle && now.live > garbageBytes {
		return pace{percent: -1, limit: int64(now.inUse + garbage)}
	}
	return pace{percent: percent, limit: math.MaxInt64}
}

// paceCollector applies nextPace after every collection, unless the operator has set GOGC.
func paceCollector() {
	if os.Getenv("GOGC") == "" {
		c := &collector{pace: pace{percent: 100, limit: math.MaxInt64}, operatorsLimit: debug.SetMemoryLimit(-1)}
		c.adjust()
	}
}

type collector struct {
	heap           heap
	pace           pace
	operatorsLimit int64 // from GOMEMLIMIT
}

func (c *collector) adjust() {
	now := readHeap()
	next := nextPace(c.heap, now)
	if next != c.pace {
		debug.SetMemoryLimit(min(next.limit, c.operatorsLimit))
		debug.SetGCPercent(next.percent)
	}
	c.heap, c.pace = now, next
	runtime.AddCleanup(new(*byte), (*collector).adjust, c)
}

func readHeap() heap {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/gc/heap/allocs:bytes"},
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
	}
	metrics.Read(samples)
	live, allocated, total := samples[0].Value.Uint64(), samples[1].Value.Uint64(), samples[2].Value.Uint64()
	return heap{live: live, allocated: allocated, inUse: total - samples[3].Value.Uint64() - samples[4].Value.Uint64()}
}
