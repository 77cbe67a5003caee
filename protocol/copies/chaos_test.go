package copies

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/lab/testkit"
)

// chaos is a series of puts, removals and faults that follows from a seed. Its
// operations overlap with each other and with the faults.
type chaos struct {
	*world
	puts []*put
}

type put struct {
	root      cid.Cid
	publisher *testPeer
	// diskLosses is the publisher's count at the time of the put.
	diskLosses int
	// acknowledged is set when the put has returned, and removed when its removal has.
	acknowledged, removing, removed bool
	// knowers have saved the withdrawal, each with its count of lost disks at the time.
	knowers map[*testPeer]int
}

// testPeer.Release checks every release on the way.
func TestAnySeriesOfFaultsLosesNothingAndEndsWithExactlyTheCopiesAskedFor(t *testing.T) {
	for seed := range uint64(testkit.Size(40, 1000)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { runChaos(t, seed) })
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	traces := map[uint64]bool{}
	for seed := range uint64(4) {
		first, second := runChaos(t, seed), runChaos(t, seed)
		if first.trace.Sum64() != second.trace.Sum64() {
			t.Errorf("seed %d sent %d messages, and then %d others", seed, first.messages, second.messages)
		}
		traces[first.trace.Sum64()] = true
	}
	if len(traces) != 4 {
		t.Errorf("four seeds gave %d different runs", len(traces))
	}
}

func runChaos(t *testing.T, seed uint64) *world {
	c := &chaos{world: newWorld(t, seed, 7)}
	c.refusals = seed%2 == 0
	for _, p := range c.peers[:4] { // on these a few files are enough to set copies drifting
		p.capacity = 12 * fileBytes
	}
	for range 50 {
		c.act()
		pause := time.Duration(c.rand.Int64N(int64(2*repairAfter))) >> c.rand.IntN(14)
		for range 8 {
			c.net.Run(pause / 8)
			c.checkSafety()
		}
	}
	c.heal()
	c.finishRemovals()
	c.checkRest()
	if len(c.blamed) > 0 {
		t.Errorf("honest peers were blamed: %v", c.blamed)
	}
	return c.world
}

func (c *chaos) act() {
	live := c.live()
	p := live[c.rand.IntN(len(live))]
	switch c.rand.IntN(17) {
	case 0, 1, 2, 3:
		c.startPut(p)
	case 4, 5:
		if len(c.puts) > 0 {
			c.startRemoval(c.puts[c.rand.IntN(len(c.puts))])
		}
	case 6:
		c.join(int64(6+c.rand.IntN(100)) * fileBytes)
	case 7, 8:
		if len(live) > 1 {
			p.stop()
		}
	case 9:
		p.restartWith(nil)
	case 10:
		c.heal()
	case 11:
		for _, q := range c.peers {
			q.side = c.rand.IntN(2)
		}
	case 12:
		c.lossy = true
	case 13:
		p.slow = true
	case 14:
		if c.othersKeepAll(p) {
			p.loseDisk()
			p.start()
		}
	case 15:
		if c.othersKeepAll(p) {
			p.destroy()
			c.join(100 * fileBytes)
		}
	case 16:
		p.deaf = true
	}
}

func (c *chaos) startPut(p *testPeer) {
	n := 2 + c.rand.IntN(3)
	u := &put{root: p.pin(n), publisher: p, diskLosses: p.diskLosses, knowers: map[*testPeer]int{}}
	c.puts = append(c.puts, u)
	p.machine.Publish(u.root, n, func(o Outcome, err error) {
		testkit.Check(c.t, err)
		u.acknowledged = true
		if have := len(c.holders(u.root)) + c.lostLately(u.root); have < o.Copies {
			c.t.Errorf("a put reported %d copies, and there are %d", o.Copies, have)
		}
	})
}

func (c *chaos) startRemoval(u *put) {
	p := u.publisher
	if p.machine == nil || !u.acknowledged || u.removed {
		return
	}
	u.removing = true
	delete(c.wanted, u.root)
	p.machine.Withdraw(u.root, func(_ int, err error) {
		if !errors.Is(err, ErrNotPublished) { // it has lost its disk, or has withdrawn the file before
			testkit.Check(c.t, err)
		}
		if s := p.machine.Standing(u.root, p.id); err == nil && s.Wanted == 0 {
			u.removed = true
		}
		p.dropPin(u.root)
	})
}

// finishRemovals does again those that a crash has cut short.
func (c *chaos) finishRemovals() {
	for _, u := range c.puts {
		if u.removing {
			c.startRemoval(u)
		}
	}
}

// othersKeepAll reports whether each of a peer's files has another holder, which is
// not about to release its copy. Only then is a file promised to outlive the peer's disk.
func (c *chaos) othersKeepAll(p *testPeer) bool {
	for _, u := range c.puts {
		keeps := func(other *testPeer) bool {
			if other == p || other.machine == nil {
				return false
			}
			h := other.machine.find(u.root, u.publisher.id)
			return h != nil && other.machine.state(h) == whole
		}
		if p.files[u.root].durable() && !u.removing && !slices.ContainsFunc(c.peers, keeps) {
			return false
		}
	}
	return true
}

func (c *chaos) checkSafety() {
	for _, u := range c.puts {
		if !u.removing && len(c.holders(u.root)) == 0 {
			c.t.Fatal("a file is lost")
		}
		if u.removing {
			c.checkStaysWithdrawn(u)
		}
	}
	for _, p := range c.live() {
		checkShortfalls(c.t, p.machine)
	}
}

// checkStaysWithdrawn fails if a peer that has saved a withdrawal holds the file again.
func (c *chaos) checkStaysWithdrawn(u *put) {
	for _, p := range c.live() {
		h := p.machine.find(u.root, u.publisher.id)
		withdrawn := h != nil && h.withdrawn()
		if losses, knew := u.knowers[p]; knew && losses == p.diskLosses && !withdrawn {
			c.t.Fatalf("peer %d has forgotten a withdrawal", p.number)
		}
		saves := &p.machine.saves
		if withdrawn && saves.writing == nil && !saves.next.holdings.has(h) {
			u.knowers[p] = p.diskLosses
		}
	}
}

// checkShortfalls looks at every holding, which Shortfalls does not.
func checkShortfalls(t testing.TB, m *Machine) {
	short := m.Shortfalls()
	for h := range m.all.values() {
		listed := slices.ContainsFunc(short, func(s Shortfall) bool { return s.Root == h.root })
		if copies := m.tally(h).durable; h.mine && copies < h.wanted() && !listed {
			t.Errorf("a file with %d of %d copies is not counted as short", copies, h.wanted())
		}
	}
}

// misplaced describes a file that has other copies than it should, if there is one.
func (c *chaos) misplaced() string {
	for _, u := range c.puts {
		copies, want := len(c.holders(u.root)), c.wanted[u.root]
		undeclared := !u.acknowledged && copies == 1 && u.publisher.files[u.root].Pinned && !u.publisher.machine.Published(u.root)
		withdrawalMayBeLost := u.removing && u.publisher.diskLosses != u.diskLosses
		if copies != want && !undeclared && !withdrawalMayBeLost {
			return fmt.Sprintf("%+v has %d durable copies, want %d", *u, copies, want)
		}
	}
	return ""
}

// checkRest waits until every file has exactly its copies, and nothing moves for as
// long as the slowest check takes to come round.
func (c *chaos) checkRest() {
	for range 6 {
		before := maps.Clone(c.events)
		c.net.Run(slowestCheck + time.Minute)
		c.checkSafety()
		if !maps.Equal(before, c.events) {
			continue
		}
		if problem := c.misplaced(); problem != "" {
			c.t.Fatal(problem)
		}
		for _, p := range c.live() {
			if m := p.machine; m.Short()+len(m.answering)+m.work.jobs+m.takes.all.len() > 0 {
				c.t.Errorf("peer %d at rest: %d short, %d replies due, %d jobs, %d takes", p.number, m.Short(), len(m.answering), m.work.jobs, m.takes.all.len())
			}
		}
		return
	}
	c.t.Fatalf("copies still move an hour after the last fault: %v", c.events)
}
