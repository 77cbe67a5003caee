package memnet

import (
	"errors"
	"io"
	"math/rand/v2"
	"testing"
	"time"
)

func TestACrashMayComeBeforeDiskWorkOrBeforeItsCompletion(t *testing.T) {
	for _, c := range []struct {
		crashAt           time.Duration
		worked, completed bool
	}{
		{500 * time.Millisecond, false, false},
		{1500 * time.Millisecond, true, false},
		{2 * time.Second, true, true},
	} {
		net := New(1, rand.New(rand.NewPCG(1, 1)))
		net.DiskDelay = func(int) time.Duration { return 2 * time.Second }
		env, crash := net.Process(0)
		worked, completed := false, false
		env.OnDisk(func() error {
			worked = true
			return io.ErrShortWrite
		}, func(err error) { completed = errors.Is(err, io.ErrShortWrite) })
		net.Run(c.crashAt)
		crash()
		net.Drain()
		if worked != c.worked || completed != c.completed {
			t.Errorf("with a crash after %v: worked %v, completed %v", c.crashAt, worked, completed)
		}
	}
}
