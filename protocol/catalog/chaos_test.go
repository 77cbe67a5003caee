package catalog

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

// chaos puts, removes and lists from random peers while faults strike.
type chaos struct {
	*world
	// split is set while peers cannot all hear of each other's puts. A listing
	// then answers only for what was stored before.
	split map[string]*wire.Entry
	// gentle is set while nothing fails, when every listing must be whole.
	gentle bool
	log    []string
}

// A fault is one of the things that a run is made of. The ring settles after each.
var faults = []struct {
	name   string
	gentle bool
	strike func(*chaos)
}{
	{"bulk", true, (*chaos).bulk},
	{"joins", true, (*chaos).joins},
	{"leaves", true, (*chaos).leaves},
	{"crashes", false, (*chaos).crashes},
	{"restarts", false, (*chaos).restarts},
	{"returns", false, (*chaos).returns},
	{"blackout", false, (*chaos).blackout},
	{"shutdown", false, (*chaos).shutdown},
	{"partition", false, (*chaos).partition},
	{"mixed", false, (*chaos).mixed},
	{"full disks", true, (*chaos).fullDisks},
	{"failing writes", false, (*chaos).failingWrites},
	{"failing reads", false, (*chaos).failingReads},
	{"one stays away", false, (*chaos).oneStaysAway},
	{"most away", false, (*chaos).mostAway},
	{"restore", false, (*chaos).restore},
	{"loss accepted", false, (*chaos).lossAccepted},
	{"slow disks", true, (*chaos).slowDisks},
	{"crash while writing", false, (*chaos).crashWhileWriting},
	{"slow failures", false, (*chaos).slowFailures},
	{"hanging disk", false, (*chaos).hangingDisk},
}

// bugSeeds have found bugs, so the quick run has them too.
var bugSeeds = []int{140, 4808}

// TestInvariantsHoldUnderFaults replays one run with -run 'UnderFaults/^SEED$'.
func TestInvariantsHoldUnderFaults(t *testing.T) {
	const allSeeds = 5000
	firstSeeds := testkit.Size(48, allSeeds)
	for seed := range allSeeds {
		if seed >= firstSeeds && !slices.Contains(bugSeeds, seed) {
			continue
		}
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, uint64(seed), seed%4 == 3)
			if seed%5 == 0 {
				w.checkWire()
			}
			runChaos(w, uint64(seed))
		})
	}
}

func TestASeedReplaysARunExactly(t *testing.T) {
	run := func(seed uint64) uint64 {
		w := newWorld(t, seed, seed%4 == 3)
		fingerprint := w.net.Fingerprint()
		runChaos(w, seed)
		return fingerprint()
	}
	var last uint64
	for seed := range uint64(testkit.Size(4, 100)) {
		first, second := run(seed), run(seed)
		if first != second || first == last {
			t.Errorf("seed %d gave %x and then %x, and the seed before %x", seed, first, second, last)
		}
		last = first
	}
}

func runChaos(w *world, seed uint64) {
	t, c := w.t, &chaos{world: w}
	defer func() {
		if t.Failed() {
			t.Logf("loss %v, jitter %d and %d, hashed %v, after %v", c.loss, c.jitter, c.diskJitter, c.hashed, c.log)
		}
	}()
	c.loss, c.jitter = []float64{0, 0.01, 0.05}[c.rng.IntN(3)], []int{0, 4, 20}[c.rng.IntN(3)]
	c.diskJitter, c.noDisks = []int{0, 1, 5}[c.rng.IntN(3)], seed%7 == 6
	for range 1 + c.rng.IntN(20) {
		c.add()
		c.pause(step / 4)
	}
	c.settle()
	c.mustPut(c.folder("first", c.rng.IntN(200))...)
	c.settle()
	for range 5 {
		fault := faults[c.rng.IntN(len(faults))]
		c.log, c.gentle = append(c.log, fmt.Sprint(fault.name, " on ", len(c.live()))), fault.gentle
		fault.strike(c)
		c.work(6 * step)
		c.gentle = false
		c.settle()
		c.split = nil
	}
	c.net.Run(20 * step) // for a last census
	c.settle()
	before := c.positions()
	c.net.Run(40 * step)
	if !slices.Equal(before, c.positions()) {
		t.Fatalf("boundaries move in an idle ring:\n%s", c)
	}
}

func (w *world) positions() (list []string) {
	for _, p := range w.live() {
		list = append(list, p.position())
	}
	return list
}

func (c *chaos) pause(atMost time.Duration) {
	c.net.Run(atMost * time.Duration(c.rng.IntN(8)) / 8)
}

// work keeps the ring in use for a while.
func (c *chaos) work(d time.Duration) {
	for end := c.net.Now().Add(d); c.net.Now().Before(end); c.pause(step) {
		switch c.rng.IntN(4) {
		case 0:
			c.write(c.entry(fmt.Sprintf("%c%d", 'a'+c.rng.IntN(26), c.rng.IntN(5)), false))
		case 1:
			if keys := slices.Sorted(maps.Keys(c.sent)); len(keys) > 0 {
				c.write(c.entry(c.sent[keys[c.rng.IntN(len(keys))]].GetRecord().GetName(), c.rng.IntN(2) == 0))
			}
		default:
			c.read()
		}
	}
}

func (c *chaos) write(entries ...*wire.Entry) {
	gentle := c.gentle
	c.put(c.anyPeer(), entries, func(err error) {
		if err != nil && gentle {
			c.t.Fatalf("put: %v\n%s", err, c)
		}
	})
}

func (c *chaos) read() {
	p, due, gentle := c.anyPeer(), c.split, c.gentle
	if due == nil {
		due = maps.Clone(c.stored)
	}
	c.list(p, everything, func(l listing) {
		if err := c.judge(l, due); err != nil {
			c.t.Fatalf("on peer %d: %v\n%s", p.number, err, c)
		}
		if gentle && !l.whole && !p.leaving {
			c.t.Fatalf("peer %d got part of a listing though nothing failed\n%s", p.number, c)
		}
	})
}

func (c *chaos) bulk() { c.write(c.folder(fmt.Sprint("bulk", c.rng.IntN(100)), 50+c.rng.IntN(600))...) }

func (c *chaos) joins() {
	for range min(1+c.rng.IntN(6), maxPeers-len(c.peers)) {
		c.add()
	}
}

// victims picks up to n peers, side by side on the ring or not, and spares one.
func (c *chaos) victims(n int) []*simPeer {
	peers := c.inOrder()
	if start := c.rng.IntN(len(peers)); c.rng.IntN(2) == 0 {
		peers = slices.Concat(peers[start:], peers[:start])
	} else {
		c.rng.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	}
	return peers[:min(1+c.rng.IntN(n), len(peers)-1)]
}

func (c *chaos) leaves() {
	c.wait() // a put from a peer that has left need not succeed
	for _, p := range c.victims(4) {
		c.leave(p)
		c.pause(step / 8)
	}
}

func (c *chaos) crashes() {
	for _, p := range c.victims(DefaultHolders - 1) {
		c.stop(p)
	}
}

func (c *chaos) restarts() {
	down := c.victims(DefaultHolders - 1)
	for _, p := range down {
		c.stop(p)
	}
	for _, p := range down {
		c.work(step * time.Duration(c.rng.IntN(24)) / 4)
		c.start(p)
	}
}

// returns brings back a peer that has been away, with what it had then.
func (c *chaos) returns() {
	if i := slices.IndexFunc(c.peers, func(p *simPeer) bool { return p.Catalog == nil }); i >= 0 {
		c.start(c.peers[i])
	}
}

func (c *chaos) blackout() { c.startAll(c.crashAll()) }

func (c *chaos) crashAll() []*simPeer {
	down := c.live()
	for _, p := range down {
		c.stop(p)
	}
	return down
}

func (c *chaos) shutdown() { c.startAll(c.stopAll()) }

// stopAll stops every peer cleanly, at once or in turn, as impatiently as the daemon.
func (c *chaos) stopAll() []*simPeer {
	down, gap := c.live(), step*time.Duration(c.rng.IntN(3))/4
	for _, p := range down {
		c.leave(p)
		c.net.After(2*step, func() {
			if p.leaving {
				p.Close()
				c.stop(p)
			}
		})
		c.pause(gap)
	}
	c.net.Run(2 * step)
	return down
}

func (c *chaos) startAll(down []*simPeer) {
	for _, i := range c.rng.Perm(len(down)) {
		c.pause(step)
		c.start(down[i])
	}
	if len(c.live()) == 1 { // it cannot know that those which left have not gone on without it
		c.acceptLoss(c.anyPeer())
	}
}

func (c *chaos) partition() {
	c.split = maps.Clone(c.stored)
	for _, p := range c.victims(len(c.live())) {
		p.side = 1
	}
	c.work(step * time.Duration(1+c.rng.IntN(30)))
	for _, p := range c.peers {
		p.side = 0
	}
}

// mixed crashes a peer while boundaries move and others come and go.
func (c *chaos) mixed() {
	if len(c.live()) < DefaultHolders {
		return // the crash might take the only copy
	}
	c.bulk()
	c.work(step * time.Duration(c.rng.IntN(5)))
	c.joins()
	c.work(step * time.Duration(c.rng.IntN(3)))
	for i, p := range c.victims(2) {
		if i == 0 {
			c.stop(p)
		} else {
			c.leave(p)
		}
	}
}
