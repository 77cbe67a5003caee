package task_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/loop"
	"peerd/internal/task"
	"peerd/protocol"
)

// Every test must end its tasks, each of which has a goroutine.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// world has a disk that takes a second.
func world() (*memnet.Net, *task.Group) {
	net := memnet.New(1, rand.New(rand.NewPCG(1, 1)))
	net.DiskDelay = func(int) time.Duration { return time.Second }
	env, _ := net.Process(0)
	return net, task.NewGroup(env)
}

type trace []string

func (tr *trace) add(words ...any) { *tr = append(*tr, strings.TrimSpace(fmt.Sprintln(words...))) }

func (tr *trace) expect(t *testing.T, want ...string) {
	t.Helper()
	if !slices.Equal(*tr, want) {
		t.Errorf("got  %q\nwant %q", *tr, want)
	}
}

func TestATaskNeverRunsInsideTheCallThatWakesIt(t *testing.T) {
	net, g := world()
	var seen trace
	var answer func(int)
	g.Go(func(t *task.Task) {
		seen.add(task.Await(t, func(done func(int)) { done(1) }))
		seen.add(task.Await(t, func(done func(int)) { answer = done }))
	})
	seen.add("started")
	net.Drain()
	answer(2)
	seen.add("answered")
	net.Drain()
	seen.expect(t, "started", "1 <nil>", "answered", "2 <nil>")
}

func TestDeadlinesNestAndEndWithTheirCalls(t *testing.T) {
	net, g := world()
	var seen trace
	began := net.Now()
	note := func(err error) { seen.add(net.Now().Sub(began), err) }
	g.Go(func(t *task.Task) {
		note(t.Within(5*time.Second, func() error {
			note(t.Within(time.Second, func() error { return t.Sleep(3 * time.Second) }))
			note(t.Within(time.Minute, func() error { return t.Sleep(time.Hour) }))
			return t.Sleep(time.Second)
		}))
		note(t.Sleep(2 * time.Hour)) // the timers of all the earlier waits fire meanwhile
	})
	net.Drain()
	late := context.DeadlineExceeded.Error()
	seen.expect(t, "1s "+late, "5s "+late, "5s "+late, "2h0m5s <nil>")
}

func TestStopCancelsWaitsButLetsWritesFinish(t *testing.T) {
	net, g := world()
	var seen trace
	var never task.Flag
	g.Go(func(t *task.Task) {
		seen.add("write", t.OnDisk(func() error { return nil }))
		g.Go(func(t *task.Task) { seen.add("late", t.Sleep(time.Hour)) })
	})
	g.Go(func(t *task.Task) { seen.add("flag", never.Wait(t)) })
	net.Run(time.Millisecond)
	g.Stop(func() { seen.add("stopped") })
	net.Drain()
	seen.expect(t, "flag context canceled", "write <nil>", "late context canceled", "stopped")
}

func TestKillRunsOnlyDeferredCalls(t *testing.T) {
	net, g := world()
	var seen trace
	var lock task.Mutex
	for i := range 2 {
		g.Go(func(t *task.Task) {
			defer seen.add("deferred", i)
			lock.Lock(t)
			defer lock.Unlock()
			seen.add("after", t.Sleep(time.Hour))
		})
	}
	net.Run(time.Second)
	g.Go(func(*task.Task) { seen.add("not yet started") })
	g.Kill()
	g.Go(func(*task.Task) { seen.add("started afterwards") })
	net.Drain()
	seen.expect(t, "deferred 0", "deferred 1")
}

func TestAMutexIsPassedOnInOrderAndSkipsWhoGaveUp(t *testing.T) {
	net, g := world()
	var seen trace
	var lock task.Mutex
	for i, patience := range []time.Duration{time.Hour, time.Millisecond, time.Hour, time.Hour} {
		g.Go(func(t *task.Task) {
			if t.Within(patience, func() error { return lock.LockUnlessCancelled(t) }) != nil {
				return
			}
			defer lock.Unlock()
			seen.add("in", i)
			seen.add("out", i, t.Sleep(time.Second))
		})
	}
	net.Drain()
	seen.expect(t, "in 0", "out 0 <nil>", "in 2", "out 2 <nil>", "in 3", "out 3 <nil>")
	if !lock.Idle() {
		t.Error("the lock is still held")
	}
}

func TestAFutureGoesOnWhenItsWaiterGivesUp(t *testing.T) {
	net, g := world()
	var seen trace
	future := task.Start(g, func(t *task.Task) (int, error) { return 7, t.Sleep(time.Minute) })
	impatient := g.Go(func(t *task.Task) { seen.add(future.Wait(t)) })
	g.Go(func(t *task.Task) { seen.add(future.Wait(t)) })
	net.After(time.Second, impatient.Cancel)
	net.Drain()
	seen.expect(t, "0 context canceled", "7 <nil>")
}

// queuedDisk runs nothing by itself.
type queuedDisk struct{ finish []func() }

func (d *queuedDisk) Submit(work func() error, done func(error)) {
	d.finish = append(d.finish, func() { done(work()) })
}

func TestATaskWithItsOwnDiskIsJoinedAlsoByOneThatIsCancelled(t *testing.T) {
	net, g := world()
	var seen trace
	var disk queuedDisk
	future := task.Start(g, func(t *task.Task) (string, error) {
		t.UseDisk(&disk)
		return "written", t.OnDisk(func() error { return nil })
	})
	g.Go(func(t *task.Task) { seen.add(future.Join(t)) }).Cancel()
	net.Drain()
	seen.expect(t)
	disk.finish[0]()
	net.Drain()
	seen.expect(t, "written <nil>")
}

func TestAPanicShowsTheStackOfItsTask(t *testing.T) {
	net, g := world()
	g.Go(func(*task.Task) { panic("a bug") })
	defer func() {
		if text := fmt.Sprint(recover()); !strings.Contains(text, "a bug") || !strings.Contains(text, "task_test.go") {
			t.Errorf("the panic says %q", text)
		}
	}()
	net.Drain()
}

func TestADeadlineInterruptsALongReadInRealTime(t *testing.T) {
	l := loop.New()
	defer l.Close()
	g := task.NewGroup(protocol.Env{Clock: l, Disk: l})
	got, err := loop.Await(t.Context(), l, func(done func(error)) {
		g.Go(func(t *task.Task) {
			done(t.Within(time.Millisecond, func() error {
				return t.OnDiskContext(func(ctx context.Context) error {
					<-ctx.Done()
					return ctx.Err()
				})
			}))
		})
	})
	if err != nil || !errors.Is(got, context.DeadlineExceeded) {
		t.Errorf("the read ended with %v, %v", got, err)
	}
}
