package p2p

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
)

type announcements struct {
	*Providers
	size, made atomic.Int64
	distinct   sync.Map
}

func announce(t *testing.T, files int, small bool) *announcements {
	var roots []cid.Cid
	for n := range files {
		roots = append(roots, cid.NewCidV1(cid.Raw, hashOf(n)))
	}
	a := new(announcements)
	a.Providers = newProviders(func() int { return int(a.size.Load()) }, func(_ context.Context, root cid.Cid) error {
		a.made.Add(1)
		a.distinct.Store(root, true)
		return nil
	}, func() []cid.Cid { return roots }, func(cid.Cid) bool { return small })
	var running sync.WaitGroup
	running.Go(func() { a.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return a
}

func (a *announcements) resize(size int64) {
	a.size.Store(size)
	a.noteResized()
}

func (a *announcements) after(d time.Duration) int64 {
	time.Sleep(d)
	synctest.Wait()
	return a.made.Load()
}

func TestASweepIsPacedAndReachesEveryFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const files = 5000
		a := announce(t, files, false)
		if made := a.after(time.Minute); made != 0 {
			t.Errorf("a peer that is alone made %d announcements", made)
		}
		a.resize(3)
		if made := a.after(growthCheck + 10*time.Second); made < 1900 || made > 2300 {
			t.Errorf("%d announcements in the first 10 seconds", made)
		}
		began := time.Now()
		if <-a.Announce(cid.NewCidV1(cid.Raw, hashOf(files))); time.Since(began) > 0 {
			t.Errorf("a put waited %s behind the sweep", time.Since(began))
		}
		made, distinct := a.after(time.Hour), 0
		for range a.distinct.Range {
			distinct++
		}
		if made != files+1 || distinct != files+1 {
			t.Errorf("%d announcements of %d files", made, distinct)
		}
		a.resize(7)
		if a.after(time.Hour) != 2*files+1 {
			t.Errorf("%d announcements after the table doubled", a.made.Load())
		}
		if made := a.after(announceEvery); made != 3*files+1 {
			t.Errorf("%d announcements half a day later", made)
		}
	})
}

func TestSmallReplicasInALargeNetworkAreAnnouncedOneAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := announce(t, 100, true)
		a.resize(largeTable + 1)
		if made := a.after(lateAfter - time.Second); made != 0 {
			t.Errorf("%d announcements before any was due", made)
		}
		if made := a.after(6 * lateAfter); made < 5 || made > 6 {
			t.Errorf("%d announcements in the next hour", made)
		}
	})
}
