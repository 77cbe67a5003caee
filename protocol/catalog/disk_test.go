package catalog

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const slowSync = 2 * time.Second

// slowDisks gives some peers a slow disk while boundaries move and peers join.
func (c *chaos) slowDisks() {
	slow := c.victims(3)
	for _, p := range slow {
		p.diskDelay = slowSync
	}
	c.bulk()
	c.work(step * time.Duration(c.rng.IntN(10)))
	c.joins()
	c.work(step * time.Duration(1+c.rng.IntN(20)))
	for _, p := range slow {
		p.diskDelay = 0
	}
}

// crashWhileWriting restarts a few peers, or all, while slow disks have work.
func (c *chaos) crashWhileWriting() {
	if len(c.live()) < DefaultHolders {
		return
	}
	for _, p := range c.victims(len(c.live())) {
		p.diskDelay = slowSync
	}
	c.bulk()
	c.work(step * time.Duration(c.rng.IntN(16)))
	[]func(){c.restarts, c.blackout}[c.rng.IntN(2)]()
	c.work(4 * step)
	for _, p := range c.peers {
		p.diskDelay = 0
	}
	c.net.Run(busySteps * step)
	if c.hasStrandedClaim() {
		// The run's next check then shows that every entry has come back.
		c.wait()
		c.acceptLoss(c.anyPeer())
		c.net.Run(4 * forgetSteps * step)
	}
}

// hasStrandedClaim reports whether a span is lost because all peers crashed while
// it was moving to an owner so far away that no roll call reaches a claim to it.
func (w *world) hasStrandedClaim() bool {
	for _, owner := range w.live() {
		var near, far ring.Spans
		for _, p := range w.live() {
			if p == owner || owner.neighbourOf(p.env.Self) != nil {
				near = near.With(p.claims...)
			} else {
				far = far.With(p.claims...)
			}
		}
		if len(owner.lost.Within(far).Without(near...)) > 0 {
			return true
		}
	}
	return false
}

// slowFailures has writes fail late and in part, with more queued behind them.
func (c *chaos) slowFailures() {
	p := c.anyPeer()
	p.diskDelay, p.table.tornWrites = slowSync, true
	c.bulk()
	for range 6 {
		p.table.failWrites = !p.table.failWrites
		c.work(step * time.Duration(c.rng.IntN(5)))
	}
	p.diskDelay, p.table.tornWrites = 0, false
}

func (c *chaos) hangingDisk() {
	p := c.anyPeer()
	p.diskDelay = 30 * step
	c.bulk()
	c.work(20 * step)
	p.diskDelay = 0
	c.work(12 * step)
}

// timePut returns how long a put of one entry takes.
func (w *world) timePut(from *simPeer, e *wire.Entry) (took time.Duration) {
	w.t.Helper()
	began := w.net.Now()
	w.put(from, []*wire.Entry{e}, func(err error) {
		took = w.net.Now().Sub(began)
		if err != nil {
			w.t.Fatalf("put %q: %v\n%s", e.GetRecord().GetName(), err, w)
		}
	})
	w.wait()
	return took
}

// entryOf returns a new version of an entry that a peer owns.
func (w *world) entryOf(owner *simPeer) *wire.Entry {
	key, _ := owner.KeyAt(1)
	return w.entry(w.sent[key].GetRecord().GetName(), false)
}

func (p *simPeer) hasOnDisk(e *wire.Entry) bool {
	value, _ := p.table.MemoryTable.Get(Key(e))
	return readHead(value).sequence >= e.GetRecord().GetSequence()
}

func TestAPeerWithSlowSyncsStaysAMemberAndSlowsOnlyItsOwnPuts(t *testing.T) {
	w := filled(t, 8, 160)
	order := w.inOrder()
	slow := order[3]
	slow.diskDelay = slowSync
	for _, p := range order {
		p.ring.Watch(func() { t.Errorf("the view of peer %d has changed", p.number) })
	}
	for range 5 {
		for i, owner := range order {
			involved := 3 <= i && i < 3+DefaultHolders
			took := w.timePut(slow, w.entryOf(owner))
			if involved && (took < slowSync || took > slowSync+step/10) || !involved && took > step/10 {
				t.Errorf("a put to peer %d of the ring took %v", i, took)
			}
		}
	}
	w.put(slow, []*wire.Entry{w.entryOf(slow)}, func(error) {})
	w.net.Run(step / 16)
	began := w.net.Now()
	w.list(slow, everything, func(l listing) {
		if took := w.net.Now().Sub(began); !l.whole || took > step/10 {
			t.Errorf("a listing beside a write took %v, whole: %v", took, l.whole)
		}
	})
	w.settle()
}

func TestWritesThatWaitShareOneSync(t *testing.T) {
	w := filled(t, 1, 10)
	p := w.peers[0]
	p.diskDelay = slowSync
	before := p.table.writes
	for i := range 100 {
		w.put(p, w.folder(fmt.Sprint(i), 1), func(error) {})
		w.net.Run(slowSync / 200)
	}
	w.wait()
	if writes := p.table.writes - before; writes != 2 || len(w.stored) != 110 {
		t.Errorf("%d writes stored %d entries", writes, len(w.stored))
	}
}

// The disks here are slower than any call's timeout, so each put is also repeated
// while its first write still waits.
func TestAPutReturnsOnlyOnceAllThreeDisksHaveIt(t *testing.T) {
	for slow := range DefaultHolders {
		w := filled(t, 3, 30)
		w.peers[slow].diskDelay = 8 * step
		e := w.entryOf(w.peers[0])
		w.put(w.peers[1], []*wire.Entry{e}, func(err error) {
			if err != nil || slices.ContainsFunc(w.peers, func(p *simPeer) bool { return !p.hasOnDisk(e) }) {
				t.Errorf("with peer %d slow, the put returned too soon, with %v", slow, err)
			}
		})
		w.wait()
	}
}

// After every few events of a move, what the disks have must be enough for a restart of all.
func TestAHandoverLeavesEachKeyClaimedOnDiskWithItsEntries(t *testing.T) {
	for slow := range 6 {
		w := filled(t, 6, 60)
		w.mustPut(w.folder("crowd", 200)...)
		w.peers[slow].diskDelay, w.peers[(slow+1)%6].diskDelay = slowSync, slowSync
		before := w.positions()
		for range 30 * 8 {
			w.net.Run(step / 8)
			w.checkDisks()
		}
		if slices.Equal(before, w.positions()) {
			t.Fatal("the boundaries did not move")
		}
		w.settle()
	}
}

// checkDisks wants each stored entry to be claimed on three disks, and to be on each that claims it.
func (w *world) checkDisks() {
	w.t.Helper()
	claims := make([]ring.Spans, len(w.peers))
	for i, p := range w.peers {
		raw, _ := p.table.MemoryTable.Get(stateKey)
		state := new(wire.Memory)
		if err := proto.Unmarshal(raw[1:], state); err != nil {
			w.t.Fatal(err)
		}
		claims[i] = claimsIn(state)
	}
	for key, e := range w.stored {
		claimants := 0
		for i, p := range w.peers {
			if _, claimed := claims[i].At(key); !claimed {
				continue
			}
			claimants++
			if !p.hasOnDisk(e) {
				w.t.Fatalf("peer %d would claim %q after a crash, and lack it", i, key)
			}
		}
		if claimants < DefaultHolders {
			w.t.Fatalf("only %d peers would claim %q after a crash\n%s", claimants, key, w)
		}
	}
}

func TestAPeerWhoseDiskHangsStepsAsideAndRejoins(t *testing.T) {
	w := filled(t, 6, 120)
	sick := w.peers[2]
	sick.diskDelay = 100 * step
	w.timePut(w.peers[0], w.entryOf(sick))
	if !sick.aside {
		t.Fatal("it is still a member")
	}
	w.wantListing(120, true)
	sick.diskDelay = 0
	w.net.Run(100 * step)
	w.settle()
	if sick.aside {
		t.Error("it has not rejoined")
	}
}

func TestWithoutADiskCloseSavesBeforeItReturns(t *testing.T) {
	w := newWorld(t, 1, false)
	w.noDisks = true
	p := w.add()
	p.Close()
	if state, _ := p.table.Get(stateKey); state == nil {
		t.Error("the table has no state")
	}
}
