package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// interrupts watches the signals of this process.
var interrupts = interruptWatcher{settled: make(chan chan struct{})}

// interruptWatcher turns the first signal that asks the process to end into the
// end of a context. A second one ends the process at once.
type interruptWatcher struct {
	// settled takes a channel to close once every signal received so far has had its effect.
	settled chan chan struct{}
}

// watch starts the watcher, which lasts as long as the process.
func (w interruptWatcher) watch() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	interrupt := func() {
		cancel()
		signal.Stop(signals)
	}
	go func() {
		for {
			select {
			case <-signals:
				interrupt()
			case done := <-w.settled:
				if len(signals) > 0 {
					interrupt()
				}
				close(done)
			}
		}
	}()
	return ctx
}

// settle returns once a signal that is on its way has ended the context.
//
// Ctrl-C goes to every process of a pipeline, and the producer's death closes
// the pipe. That end of input can be seen before this process has acted on its
// own signal, and would then pass for the end of the content.
func (w interruptWatcher) settle() {
	awaitSignals()
	done := make(chan struct{})
	w.settled <- done
	<-done
}
