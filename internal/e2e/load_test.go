//go:build linux

package e2e

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// stalled is a reader of a get that takes nothing until it is let.
type stalled struct {
	io.Writer
	started func()
	let     <-chan struct{}
}

func (s stalled) Write(p []byte) (int, error) {
	s.started()
	<-s.let
	return s.Writer.Write(p)
}

func TestAHundredStalledGetsTakeBoundedMemoryAndLeaveNothingOpen(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	const gets, size = 100, 32 << 20
	c := network(t, 2)
	holder, requester := c.Peers[0], c.Peers[1]
	ctl(t, requester, "set", "capacity", "0").want(0) // every get has to fetch
	b, want := mustPublish(t, holder, 1, size, 1), sha256.Sum256(testkit.Bytes(1, size))
	testkit.Check(t, b.fetch(t, requester))
	open := func(p *cluster.Peer) [2]float64 {
		return [2]float64{testkit.Metric(t, p.Status.HTTP, "go_goroutines"), testkit.Metric(t, p.Status.HTTP, "process_open_fds")}
	}
	idle := [][2]float64{open(holder), open(requester)}

	peakMemory, let := cluster.WatchMemory(holder.PID(), requester.PID()), make(chan struct{})
	abandoned, abandon := context.WithCancel(t.Context())
	var started atomic.Int64
	var work sync.WaitGroup
	for i := range gets {
		work.Go(func() {
			ctx, sum := t.Context(), sha256.New()
			if i >= testkit.Size(10, gets) {
				ctx = abandoned
			}
			_, err := requester.Client.GetTo(ctx, b.cid, stalled{sum, sync.OnceFunc(func() { started.Add(1) }), let}, control.GetOptions{})
			if ctx.Err() == nil && (err != nil || [32]byte(sum.Sum(nil)) != want) {
				t.Errorf("get %d: %v", i, err)
			}
		})
	}
	defer work.Wait()
	release := sync.OnceFunc(func() { close(let) })
	defer release()
	defer abandon()
	testkit.Eventually(t, func() error {
		if n := started.Load(); n < gets {
			return fmt.Errorf("%d gets have begun", n)
		}
		return nil
	})
	abandon()
	release()
	work.Wait()
	peak := peakMemory()
	if t.Logf("at most %d MiB in one process", peak>>20); peak > gets*size/5 {
		t.Errorf("%d MiB of memory for %d MiB under way", peak>>20, gets*size>>20)
	}
	for i, p := range c.Peers {
		testkit.Eventually(t, func() error {
			if now := open(p); now[0] > idle[i][0]+5 || now[1] > idle[i][1]+2 {
				return fmt.Errorf("%s has %v goroutines and descriptors, and had %v", p.Name, now, idle[i])
			}
			return nil
		})
	}
}
