package main

import (
	"os"
	"os/signal"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// marker is a signal that nothing else here uses. Its number is above those of
	// the interrupts, and both the kernel and Go pass on the lowest signal first.
	marker = unix.SIGVTALRM
	// markerWait keeps a marker that never arrives from hanging a put. That takes
	// a parent that left the signal blocked.
	markerWait = time.Second
)

// awaitSignals returns once package signal has passed on every interrupt whose
// sending had begun before the call. It follows the signal through the three
// places where it can be, and sleeps for none of them.
func awaitSignals() {
	// The kernel may still be going through the process group. It does so under a
	// lock that setpgid waits for, even when it changes nothing or is refused.
	_ = unix.Setpgid(0, unix.Getpgrp())

	arrived := make(chan os.Signal, 1)
	signal.Notify(arrived, marker)
	defer signal.Stop(arrived)
	await := func(sendErr error) bool {
		if sendErr != nil {
			return true // the thread has ended, so it holds no signal
		}
		select {
		case <-arrived:
			return true
		case <-time.After(markerWait):
			return false
		}
	}

	// The signal may be pending for the process. A marker queues behind it.
	if !await(unix.Kill(os.Getpid(), marker)) {
		return
	}

	// A thread may have taken it, and not yet run Go's handler to its end. The
	// handler blocks all signals, so a marker for that thread queues behind it too.
	threads, _ := os.ReadDir("/proc/self/task") // without /proc, the steps above have to do
	for _, thread := range threads {
		id, err := strconv.Atoi(thread.Name())
		if err == nil && !await(unix.Tgkill(os.Getpid(), id, marker)) {
			return
		}
	}
}
