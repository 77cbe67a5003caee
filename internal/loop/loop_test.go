package loop

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"
)

func TestPostedFunctionsRunInOrderAndOneAtATime(t *testing.T) {
	l := New()
	defer l.Close()
	const posters, each = 8, 500
	seen := make([][]int, posters)
	var all sync.WaitGroup
	all.Add(posters * each)
	for poster := range posters {
		go func() {
			for i := range each {
				l.Post(func() {
					seen[poster] = append(seen[poster], i)
					all.Done()
				})
				if i%7 == 0 {
					l.Do(func() {})
				}
			}
		}()
	}
	all.Wait()
	for poster, order := range seen {
		if len(order) != each || !slices.IsSorted(order) {
			t.Errorf("poster %d: %d functions ran, in order: %v", poster, len(order), slices.IsSorted(order))
		}
	}
}

func TestATimerOfNoLengthRunsAfterItsCaller(t *testing.T) {
	l := New()
	defer l.Close()
	var order []string
	l.Do(func() {
		l.After(0, func() { order = append(order, "timer") })
		order = append(order, "caller")
	})
	if !slices.Equal(order, []string{"caller", "timer"}) {
		t.Fatal(order)
	}
}

func TestSlowWorkHoldsUpNoTimer(t *testing.T) {
	l := New()
	defer l.Close()
	timerFired, failure := make(chan struct{}), errors.New("disk full")
	got, err := Await(t.Context(), l, func(done func(error)) {
		l.Submit(func() error {
			<-timerFired
			return failure
		}, done)
		l.After(time.Millisecond, func() { close(timerFired) })
	})
	if err != nil || !errors.Is(got, failure) {
		t.Fatal(got, err)
	}
}

func TestCloseWaitsForWorkAndDropsItsCompletion(t *testing.T) {
	l := New()
	worked, completed := false, false
	l.Do(func() {
		l.Submit(func() error {
			<-l.Closed()
			worked = true
			return nil
		}, func(error) { completed = true })
	})
	l.Close()
	if !worked || completed {
		t.Fatalf("worked: %v, completed: %v", worked, completed)
	}
	if _, err := Await(t.Context(), l, func(func(bool)) { t.Error("ran in a closed loop") }); !errors.Is(err, ErrClosed) {
		t.Fatal(err)
	}
}
