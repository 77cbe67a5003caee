package loop

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestATimerIsNeverEarlyAndAtMostALittleLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := New()
		defer l.Close()
		const timers = 500
		fired := 0
		for i := range timers {
			time.Sleep(time.Duration(i%7) * time.Millisecond)
			began, d := time.Now(), time.Duration(i*37%timers)*7*time.Millisecond
			allowed := time.Duration(0)
			if d >= leastShared {
				allowed = 25 * time.Millisecond
			}
			l.After(d, func() {
				fired++
				if late := time.Since(began) - d; late < 0 || late > allowed {
					t.Errorf("a timer of %v was %v late", d, late)
				}
			})
		}
		time.Sleep(time.Minute)
		l.Do(func() {
			if fired != timers || len(l.timers.slots) > 0 {
				t.Errorf("%d of %d timers fired, and %d slots remain", fired, timers, len(l.timers.slots))
			}
		})
	})
}

func TestTimersThatRepeatCloseTogetherShareAWakeUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := New()
		defer l.Close()
		var last [2]time.Time
		for i := range last {
			var tick func()
			tick = func() {
				last[i] = time.Now()
				l.After(2*time.Second, tick)
			}
			l.Do(tick)
			time.Sleep(5 * time.Millisecond)
		}
		time.Sleep(11 * time.Second)
		l.Do(func() {
			if !last[0].Equal(last[1]) {
				t.Errorf("they fire %v apart", last[1].Sub(last[0]))
			}
		})
	})
}
