package catalog

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring"
)

var errDisk = errors.New("the disk has failed")

// faultyTable is a table on a disk that can fill up or fail.
type faultyTable struct {
	MemoryTable
	// A full disk still takes writes, from the store's reserve.
	full, failWrites, failReads bool
	tornWrites                  bool // a write that fails has done its first half
	writes                      int
}

func (t *faultyTable) fault() error {
	if t.full {
		return errDisk
	}
	return nil
}

func (t *faultyTable) Get(key string) ([]byte, error) {
	if t.failReads {
		return nil, errDisk
	}
	return t.MemoryTable.Get(key)
}

func (t *faultyTable) Scan(from, to string, visit func(key string, value []byte) bool) error {
	if t.failReads {
		return errDisk
	}
	return t.MemoryTable.Scan(from, to, visit)
}

func (t *faultyTable) Write(keys []string, values [][]byte) error {
	t.writes++
	if t.failWrites && t.tornWrites {
		_ = t.MemoryTable.Write(keys[:len(keys)/2], values) // it cannot fail
	}
	if t.failWrites {
		return errDisk
	}
	return t.MemoryTable.Write(keys, values)
}

func (t *faultyTable) backUp() *faultyTable {
	return &faultyTable{MemoryTable: MemoryTable{rows: slices.Clone(t.rows)}}
}

// shiftedClock is the clock of a process that started at a wrong wall time.
type shiftedClock struct {
	protocol.Clock
	shift time.Duration
}

func (c shiftedClock) Now() time.Time { return c.Clock.Now().AddDate(50, 0, 0).Add(c.shift) }

func (c *chaos) fullDisks() {
	c.wait()
	full := c.victims(3)
	for _, p := range full {
		p.table.full = true
	}
	c.work(step * time.Duration(1+c.rng.IntN(20)))
	for _, p := range full {
		p.table.full = false
	}
}

func (c *chaos) failingWrites() {
	failing := c.victims(2)
	for _, p := range failing {
		p.table.failWrites = true
	}
	c.bulk()
	c.work(step * time.Duration(1+c.rng.IntN(20)))
	for _, p := range failing {
		p.table.failWrites = false
	}
}

func (c *chaos) failingReads() {
	p := c.anyPeer()
	p.table.failReads = true
	c.work(step * time.Duration(1+c.rng.IntN(12)))
	p.table.failReads = false
}

// oneStaysAway restarts all peers but one.
func (c *chaos) oneStaysAway() {
	if len(c.live()) < DefaultHolders {
		return
	}
	c.wait() // what the last peer takes while it is alone goes with it
	down := []func() []*simPeer{c.crashAll, c.stopAll}[c.rng.IntN(2)]()
	i := c.rng.IntN(len(down))
	c.startAll(slices.Delete(down, i, i+1))
}

// mostAway leaves a few peers to go on for longer than the default patience.
func (c *chaos) mostAway() {
	down := c.victims(len(c.live()))
	for _, p := range down {
		c.stop(p)
	}
	c.work(10 * step)
	c.net.Run(DefaultPatience * time.Duration(c.rng.IntN(2)))
	if c.rng.IntN(2) == 0 {
		c.joins()
	}
	c.work(10 * step)
	c.startAll(down)
}

// restore restarts a peer from an older table or an empty one, with an earlier clock.
func (c *chaos) restore() {
	if len(c.live()) < DefaultHolders {
		return // its table may be the only one
	}
	p := c.anyPeer()
	backup := []*faultyTable{p.table.backUp(), {}}[c.rng.IntN(2)]
	c.bulk()
	c.work(20 * step)
	c.settle()
	c.stop(p)
	c.work(step * time.Duration(c.rng.IntN(8)))
	p.table, p.returning, p.clockShift = backup, true, p.clockShift-time.Hour
	c.start(p)
}

// lossAccepted loses peers for good. The operator says so, and the publishers put everything again.
func (c *chaos) lossAccepted() {
	for _, p := range c.victims(len(c.live())) {
		c.stop(p)
		p.table, p.returning = &faultyTable{}, true
	}
	c.work(12 * step)
	c.wait()
	for tries := 0; !c.acceptLoss(c.anyPeer()); tries++ {
		if tries == 3 { // the ring may still be under repair
			c.t.Fatalf("the loss was not accepted\n%s", c)
		}
	}
	c.net.Run(10 * step)
	c.mustPut(slices.Collect(maps.Values(c.stored))...)
}

func (w *world) acceptLoss(p *simPeer) (whole bool) {
	end := w.begin(p)
	p.AcceptLoss(func(ok bool) {
		whole = ok
		end()
	})
	w.wait()
	return whole
}

// wantListing checks what every live peer lists.
func (w *world) wantListing(entries int, whole bool) {
	w.t.Helper()
	for _, p := range w.live() {
		if l := w.listNow(p, everything); len(l.entries) != entries || l.whole != whole {
			w.t.Fatalf("peer %d lists %d, whole: %v; want %d, whole: %v\n%s", p.number, len(l.entries), l.whole, entries, whole, w)
		}
	}
}

func (w *world) wantIncomplete() {
	w.t.Helper()
	for _, p := range w.live() {
		if l := w.listNow(p, everything); l.whole {
			w.t.Fatalf("peer %d lists %d as whole\n%s", p.number, len(l.entries), w)
		}
	}
}

func (w *world) each(peers []*simPeer, do func(*simPeer)) {
	for _, p := range peers {
		do(p)
		w.net.Run(step / 4)
	}
}

func (w *world) crash(peers ...*simPeer) {
	for _, p := range peers {
		w.stop(p)
	}
}

func TestALostSpanStaysIncompleteUntilItsHoldersReturn(t *testing.T) {
	w := filled(t, 6, 600)
	away := w.inOrder()[1:5]
	w.crash(away...)
	w.net.Run(3 * DefaultPatience)
	w.wantListing(400, false)

	w.mustPut(w.folder("data/3", 300)...) // it moves the boundaries
	w.add()
	w.net.Run(40 * step)
	w.wantListing(700, false)

	rest := w.live()
	w.each(rest, w.leave)
	w.net.Run(step)
	w.crash(rest...)
	w.each(rest, w.start)
	w.net.Run(3 * DefaultPatience)
	w.wantListing(700, false)

	w.each(away, w.start)
	w.settle()
	w.wantListing(900, true)
}

func TestAcceptingALossMakesListingsWholeAndDeletesNothing(t *testing.T) {
	w := filled(t, 6, 600)
	away := w.inOrder()[1:5]
	w.crash(away...)
	w.net.Run(20 * step)
	if !w.acceptLoss(w.anyPeer()) {
		t.Fatalf("the loss was not accepted\n%s", w)
	}
	w.wantListing(400, true)
	w.each(away, w.start)
	w.settle()
	w.wantListing(600, true)
}

func TestFiveOfSixListEverythingSoonAfterARestartOfAll(t *testing.T) {
	for missing := range 12 {
		w := filled(t, 6, 120)
		peers := w.live()
		if missing < 6 {
			w.crash(peers...)
		} else {
			w.each(peers, w.leave) // the last ends up with every span
			w.net.Run(step)
			w.crash(peers...)
		}
		w.each(slices.Delete(peers, missing%6, missing%6+1), w.start)
		w.wantListing(120, true)
	}
}

func TestPeersThatMissedPutsDoNotVouch(t *testing.T) {
	w := filled(t, 6, 120)
	order := w.inOrder()
	early, late := []*simPeer{order[1], order[2], order[4], order[5]}, []*simPeer{order[0], order[3]}
	w.crash(early...)
	w.net.Run(20 * step)
	w.mustPut(w.folder("data/late", 10)...)
	w.crash(late...)
	w.each(early, w.start)
	w.net.Run(2 * DefaultPatience)
	w.wantListing(120, false)
	w.start(late[0])
	w.settle()
}

func TestAPeerThatRestartsAloneDoesNotVouch(t *testing.T) {
	w := filled(t, 6, 120)
	peers := w.live()
	w.each(peers[:5], w.leave)
	w.net.Run(30 * step)
	w.wantListing(120, true)
	w.stop(peers[5])
	w.start(peers[5]) // the others may have gone on without it meanwhile
	w.wantListing(120, false)
}

func TestOfTwoPeersOnlyTheLastToStopVouchesAlone(t *testing.T) {
	w := filled(t, 2, 20)
	w.each(w.peers, w.leave)
	w.start(w.peers[0])
	w.wantListing(20, false)
	w.stop(w.peers[0])
	w.start(w.peers[1])
	w.wantListing(20, true)
}

func TestPeersThatWentLongAgoDoNotHoldUpARestartOfTheRest(t *testing.T) {
	w := filled(t, 4, 40)
	w.crash(w.peers[2:]...)
	w.settle()
	w.each(w.peers[:2], w.leave)
	w.crash(w.peers[:2]...)
	w.each(w.peers[:2], w.start)
	w.wantListing(40, true)
}

func TestAPeerIsTheWholeRingOnceTheOthersHaveRetired(t *testing.T) {
	w := filled(t, 4, 120)
	peers := w.live()
	w.each(peers[:3], func(p *simPeer) {
		p.leaving = true
		p.Retire(func() { w.net.After(0, func() { w.stop(p) }) })
	})
	w.net.Run(step)
	w.stop(peers[3])
	w.start(peers[3])
	w.wantListing(120, true)
}

func TestAFounderWithAnEmptyOrOlderTableDoesNotVouch(t *testing.T) {
	for _, older := range []bool{false, true} {
		w := filled(t, 1, 10)
		founder, table := w.peers[0], &faultyTable{}
		if older {
			table = founder.table.backUp()
		}
		for range 5 {
			w.add()
		}
		w.mustPut(w.folder("later", 100)...)
		w.settle()
		peers := w.live()
		w.crash(peers...)
		founder.table, founder.returning = table, true
		w.start(founder)
		founder.ring.Found()
		w.wantIncomplete()
		w.each(peers[1:], w.start)
		w.settle()
	}
}

func TestOldClaimsDoNotFillALostSpan(t *testing.T) {
	w := filled(t, 8, 160)
	order := w.inOrder()
	w.stop(order[4])
	w.settle()
	w.mustPut(w.folder("data/4", 20)...)
	w.settle()
	w.crash(order[2], order[3], order[5])
	w.net.Run(20 * step)
	w.start(order[4])
	w.net.Run(2 * DefaultPatience)
	w.wantIncomplete()
}

func TestTheSmallerSideOfAPartitionDoesNotVouch(t *testing.T) {
	w := filled(t, 6, 120)
	order := w.inOrder()
	order[0].side, order[3].side = 1, 1 // between them they have every entry
	w.net.Run(2 * DefaultPatience)
	for _, p := range order {
		if l := w.listNow(p, everything); len(l.entries) != 120 || l.whole != (p.side == 0) {
			t.Errorf("peer %d on side %d lists %d, whole: %v", p.number, p.side, len(l.entries), l.whole)
		}
	}
	order[0].side, order[3].side = 0, 0
	w.net.Run(DefaultPatience)
	w.settle()
}

func TestAPeerThatCannotWriteStepsAsideAndRejoins(t *testing.T) {
	accidents := map[string]func(w *world, p *simPeer){
		"full":           func(_ *world, p *simPeer) { p.table.full = true },
		"failing writes": func(_ *world, p *simPeer) { p.table.failWrites = true },
		"full at its start": func(w *world, p *simPeer) {
			w.stop(p)
			p.table.full = true
			w.start(p)
		},
	}
	for name, strike := range accidents {
		t.Run(name, func(t *testing.T) {
			w := filled(t, 6, 120)
			sick := w.peers[2]
			strike(w, sick)
			w.net.Run(step / 4) // a fault is looked for once a beat
			rows := len(sick.table.rows)
			w.mustPut(append(w.folder("data/0", 30), w.folder("data/3", 30)...)...)
			w.mustPut(w.folder("data/5", 30)...)
			w.put(sick, w.folder("own", 1), func(err error) {
				if err != nil {
					t.Error(err)
				}
			})
			w.settle()
			w.wantListing(211, true)
			if !sick.aside || len(sick.table.rows) > rows {
				t.Fatalf("aside: %v; its table grew from %d to %d rows", sick.aside, rows, len(sick.table.rows))
			}

			others := w.inOrder() // it finds the ring even when all members have changed
			w.add()
			w.add()
			w.settle()
			w.each(others, w.leave)
			w.settle()
			w.wantListing(211, true)

			sick.table.full, sick.table.failWrites = false, false
			w.settle()
			if stats := sick.Stats(); stats.Owned == 0 || !stats.Whole {
				t.Errorf("after the fault: %+v", stats)
			}
		})
	}
}

func TestFullPeersWithNobodyToTakeOverAnswerAndTakeRemovals(t *testing.T) {
	for _, peers := range []int{1, 6} {
		w := filled(t, peers, 120)
		for _, p := range w.live() {
			p.table.full = true
		}
		w.net.Run(10 * step)
		var failure error
		w.put(w.anyPeer(), w.folder("more", 1), func(err error) { failure = err })
		w.wait()
		if !errors.Is(failure, ErrFull) {
			t.Errorf("put: %v", failure)
		}
		w.mustPut(w.entry("data/0/file000", true))
		w.wantListing(119, true)
		w.each(w.live(), func(p *simPeer) {
			w.stop(p)
			w.start(p)
			w.settle()
		})
		w.wantListing(119, true)
	}
}

func TestAPeerThatWasAsideDoesNotVouchWhenTheMembersHaveGone(t *testing.T) {
	w := filled(t, 3, 30)
	w.peers[0].table.full, w.peers[1].table.full = true, true
	w.net.Run(4 * step)
	w.settle()
	w.mustPut(w.folder("more", 5)...)
	w.stop(w.peers[2])
	w.net.Run(40 * step)
	w.wantListing(30, false)
	w.start(w.peers[2])
	w.net.Run(20 * step)
	w.wantListing(35, true)
}

func TestAFailedReadIsForgotten(t *testing.T) {
	for _, peers := range []int{1, 4} {
		w := filled(t, peers, 400)
		p := w.peers[0]
		p.table.failReads = true
		w.net.After(step, func() { p.table.failReads = false })
		w.wantListing(400, true)
		w.settle()
	}
}

func TestADamagedRowIsFetchedFromABackup(t *testing.T) {
	w := filled(t, 4, 40)
	p := w.inOrder()[1]
	key, _ := p.KeyAt(3)
	i, _ := p.table.find(key)
	p.table.rows[i].value = append(slices.Clone(p.table.rows[i].value[:headBytes]), 0xff)
	w.wantListing(40, true)
	w.settle()
}

func TestBornAndVersionNeverGoBack(t *testing.T) {
	for _, restored := range []bool{false, true} {
		w := newWorld(t, 1, false)
		for range 4 {
			w.add()
		}
		w.mustPut(w.folder("data", 40)...)
		w.settle()
		p := w.peers[1]
		before, _ := p.ring.Self()
		w.stop(p)
		if restored {
			p.table, p.returning = &faultyTable{}, true
		}
		p.clockShift = -time.Hour
		w.start(p)
		w.settle()
		seen := slices.Concat(w.peers[0].ring.Known(), w.peers[2].ring.Known())
		if i := slices.IndexFunc(seen, func(m ring.Member) bool { return m.ID == before.ID && m.Born() <= before.Version() }); i >= 0 {
			t.Errorf("restored: %v; born at %d after version %d", restored, seen[i].Born(), before.Version())
		}
	}
}

// A handover reaches the backups before the owner confirms it. If it ends in between, and the
// giver's process does too, the ring explains a backing that no handover will follow.
func TestABackingFromAFailedHandoverDoesNotBlockTheRollCall(t *testing.T) {
	w := filled(t, 4, 40)
	owner := w.inOrder()[1]
	owner.claims, owner.confirmed = owner.confirmed, nil
	owner.updateGap()
	w.settle()
	w.wantListing(40, true)
}

// Only the owner of a lost span lacks anything itself. If it goes too, the next must still know who is missing.
func TestAnOldClaimDoesNotConfirmASpanWhoseHoldersAreAway(t *testing.T) {
	w := newWorld(t, 1, true) // on the hashed ring no boundary moves
	for range 9 {
		w.add()
		w.net.Run(step / 2)
	}
	for i := range 90 {
		w.mustPut(w.entry(fmt.Sprint(i), false))
	}
	w.settle()
	peers := w.inOrder()
	heir, owner, holders := peers[1], peers[2], peers[3:6]
	heir.claims = holders[2].confirmed // as from before a restart, when the span had no entries
	w.each(holders, w.stop)
	w.net.Run(30 * step)
	w.stop(owner)
	w.net.Run(30 * step)
	if l := w.listNow(heir, everything); l.whole {
		t.Errorf("a listing with %d of 90 entries passes as whole", len(l.entries))
	}
	w.each(holders, w.start)
	w.settle()
	w.wantListing(90, true)
}
