package faults

import (
	"context"
	"runtime"
)

// RunMany runs the seeds from first on, side by side, and shows visit their results
// in order until it returns false. The settings must have no trace.
func RunMany(ctx context.Context, cfg Config, first uint64, runs int, visit func(Result) bool) error {
	ctx, cancel := context.WithCancel(ctx)
	var running []chan Result
	defer func() {
		cancel()
		for _, result := range running {
			<-result
		}
	}()
	for started := 0; started < runs || len(running) > 0; {
		// Twice the cores, so that one long run leaves none idle.
		for started < runs && len(running) < 2*runtime.GOMAXPROCS(0) {
			seed, result := first+uint64(started), make(chan Result, 1)
			go func() { result <- Run(ctx, cfg, seed) }()
			running = append(running, result)
			started++
		}
		result := <-running[0]
		running = running[1:]
		if err := ctx.Err(); err != nil {
			return err
		}
		if !visit(result) {
			return nil
		}
	}
	return nil
}
