package copies

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

// restartWith starts a peer again, with a change to its service's configuration.
func (p *fake) restartWith(edit func(*Config)) {
	p.stop()
	p.edit = edit
	p.start()
}

func TestAManifestTakesEffectAfterARestoreUnderAnEarlierClock(t *testing.T) {
	for _, c := range []struct{ future, present int }{{0, 3}, {3, 0}, {2, 3}} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, 1, 3)
			p := w.peers[0]
			root := p.publish(3)
			time.Sleep(time.Minute)
			p.stop()
			saved, files := maps.Clone(p.saved), maps.Clone(p.files)
			p.start()
			w.locked(func() { delete(w.wanted, root) })
			p.service.mu.Lock()
			p.service.find(root, p.id).terms.sequence = uint64(time.Now().AddDate(100, 0, 0).UnixMilli())
			p.service.mu.Unlock()
			testkit.Check(t, p.service.Declare(root, c.future))
			time.Sleep(time.Minute)

			p.stop()
			w.locked(func() { p.saved, p.files, p.side = saved, files, 1 })
			p.start()
			if c.present == 0 {
				p.withdraw(root)
			} else {
				testkit.Check(t, p.service.Declare(root, c.present))
			}
			w.heal()
			time.Sleep(2 * repairAfter)
			w.wantCopies(root, c.present)
		})
	}
}

func TestAPublisherThatIsTakingItsOwnFileBackCanWithdrawIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 3)
		p := w.peers[0]
		root := p.publish(3)
		p.stop()
		w.locked(func() {
			clear(p.saved)
			clear(p.files)
			delete(w.wanted, root)
		})
		p.restartWith(func(cfg *Config) { cfg.Store = unstoppable{p} })
		for taking := false; !taking; time.Sleep(time.Millisecond) {
			p.service.mu.Lock()
			taking = p.service.accepted > 0
			p.service.mu.Unlock()
		}
		_, err := p.service.Withdraw(p.ctx, root)
		testkit.Check(t, err)
		time.Sleep(repairAfter)
		w.wantCopies(root, 0)
	})
}

// unstoppable has a copy arrive a minute late, even if it is no longer wanted.
type unstoppable struct{ *fake }

func (u unstoppable) Take(_ context.Context, root cid.Cid, _ int64, _ []peer.ID, _ bool) error {
	time.Sleep(time.Minute)
	return u.write(func() error {
		u.files[root] = with(File{}, false, true)
		return nil
	})
}

// fullDisk refuses every change while full is set.
type fullDisk struct {
	Store
	full *atomic.Bool
}

func (d fullDisk) unlessFull(write func() error) error {
	if d.full.Load() {
		return errors.New("no space")
	}
	return write()
}

func (d fullDisk) DiskHolds(int64) bool { return !d.full.Load() }

func (d fullDisk) Evict(root cid.Cid) error {
	return d.unlessFull(func() error { return d.Store.Evict(root) })
}

func (d fullDisk) Save(rows map[string][]byte) error {
	return d.unlessFull(func() error { return d.Store.Save(rows) })
}

func TestAFullDiskGetsNoOffersAndDeletesWithdrawnCopiesOnceItCan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		p, sick := w.peers[0], w.peers[1]
		var full atomic.Bool
		sick.restartWith(func(cfg *Config) { cfg.Store = fullDisk{cfg.Store, &full} })
		root := p.publish(2)
		full.Store(true)
		time.Sleep(time.Minute)
		if later := p.publish(2); sick.service.Standing(later, p.id).Known {
			t.Error("the full peer was offered a copy")
		}
		p.withdraw(root)
		time.Sleep(10 * time.Minute)
		full.Store(false)
		time.Sleep(2 * lastBackoff)
		if f := sick.File(root); f.Kind != "" {
			t.Errorf("the withdrawn file is still held as %s", f.Kind)
		}
	})
}

func TestNoPinIsLeftToAPeerThatIsLeavingToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		root := w.peers[0].publish(1)
		for _, departing := range []bool{false, true} {
			w.peers[0].service.SetDeparting(departing)
			if w.peers[1].service.KeptElsewhere(t.Context(), root) == departing {
				t.Errorf("wrong while departing is %v", departing)
			}
		}
	})
}

// fake.travel checks each message against the wire's limits.
func TestTheLargestNameListsReachANewHolderWithinTheMessageLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		var roots []cid.Cid
		for range 2 * wire.MaxHoldings {
			roots = append(roots, w.peers[0].publish(2))
		}
		var records []*wire.Record
		for i := range wire.MaxHoldingNameBytes / (wire.MaxNameBytes + 64) {
			records = append(records, &wire.Record{Name: fmt.Sprint(i, strings.Repeat("x", wire.MaxNameBytes-4)), Publisher: []byte(w.peers[0].id)})
		}
		var received sync.Map
		w.peers[1].restartWith(func(cfg *Config) {
			cfg.MergeNames = func(root cid.Cid, _ peer.ID, heard []*wire.Record) []*wire.Record {
				if len(heard) == len(records) {
					received.Store(root, true)
				}
				return heard
			}
		})
		w.peers[0].restartWith(func(cfg *Config) {
			cfg.MergeNames = func(cid.Cid, peer.ID, []*wire.Record) []*wire.Record { return records }
		})
		time.Sleep(time.Minute)
		for _, root := range roots {
			if _, ok := received.Load(root); !ok {
				t.Fatal("the names of a file never reached its holder")
			}
		}
	})
}
