package catalog

import (
	"cmp"
	"errors"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

const (
	// A table that has failed to read for unreadableSteps in a row has a fault.
	unreadableSteps = 3
	// A peer stays aside for at least minAsideSteps. That doubles with each further
	// time, up to maxAsideSteps, so that a disk at its limit does not keep the
	// ring busy with handovers.
	minAsideSteps = 2
	maxAsideSteps = 16
	// A peer that is aside and finds no member for isolatedSteps rejoins, fault or not.
	isolatedSteps = 3
	// A write that has taken both stuckSteps and stuckTime is a fault. A peer whose
	// disk hangs still answers pings, so the ring would never drop it. The put that
	// finds it so keeps trying for [busySteps], which leaves time to step aside.
	stuckSteps = 10
	stuckTime  = 20 * time.Second
)

var errStuck = errors.New("the disk has not finished a write")

// health takes a peer whose table fails off the ring, and back onto it. As a
// member it would fail every put in three ranges, its own and the two that it backs.
// It stays if no neighbour could take over, and then answers from what it has.
type health struct {
	diskErr      error // the last answer of Config.Fault
	diskChecked  time.Time
	writeErr     error // of the last write
	writingSteps int   // for which the present write has been under way
	nextWrite    int   // the step in which a write is tried again
	failedReads  int   // steps in a row in which the records could not be reloaded

	asking        bool // whether a neighbour can write
	nextAsk       int  // step
	noHealthyPeer bool // the neighbours that were last asked all had faults too

	aside      bool
	asideFor   time.Duration // the least, this time
	asideUntil int           // step
	lastMember int           // the last step in which it knew of one
}

// diskFault asks [Config.Fault] at most once a beat, and not for every put.
func (c *Catalog) diskFault() error {
	stale := c.diskChecked.IsZero() || c.now().Sub(c.diskChecked) >= c.beat
	if c.cfg.Fault != nil && stale {
		c.diskErr, c.diskChecked = c.cfg.Fault(), c.now()
	}
	return c.diskErr
}

func (c *Catalog) unreadable() bool { return c.failedReads >= unreadableSteps }

// fault returns why this peer should keep no entries now, or nil.
func (c *Catalog) fault() error {
	if c.unreadable() {
		return c.records.err
	}
	return cmp.Or(c.diskFault(), c.writeFault())
}

// writeFault returns why a write should not be expected to succeed, or nil.
func (c *Catalog) writeFault() error {
	if c.writingSteps >= stuckSteps && time.Duration(c.writingSteps)*c.step >= stuckTime {
		return errStuck
	}
	return c.writeErr
}

func (c *Catalog) writeFailed(err error) {
	c.writeErr, c.nextWrite = err, c.steps+1
	c.reconcileSoon()
}

// repairRecords is a step's attempt to get over a read that failed.
func (c *Catalog) repairRecords() {
	if c.records.err == nil {
		return
	}
	c.warn("could not read records", c.records.err)
	if c.records.reloading {
		c.failedReads++ // a reload that hangs must count too
		return
	}
	c.records.reload(func(dropped bool) {
		c.failedReads++
		if c.records.err == nil {
			c.failedReads = 0
		}
		if dropped {
			c.refetchDamaged()
		}
		c.reconcileSoon()
	})
}

// refetchDamaged follows the deletion of damaged rows. The backups have their
// entries, or else the publishers do.
func (c *Catalog) refetchDamaged() {
	for _, b := range c.backups {
		b.next = 0
	}
	c.pauseServing(c.step)
	c.spreadLoss()
}

func (c *Catalog) checkHealth() {
	if c.stopping {
		return
	}
	retryWrite := c.writeErr != nil && c.steps >= c.nextWrite && !c.queue.busy()
	if retryWrite && c.diskFault() == nil {
		c.queueState(c.snapshot()) // it shows whether the table works again
	}
	fault := c.fault()
	switch {
	case c.aside:
		c.considerRejoining(fault)
	case fault != nil:
		c.seekHealthyPeer()
	default:
		c.noHealthyPeer = false
	}
}

// seekHealthyPeer steps aside as soon as a neighbour says that it can write.
func (c *Catalog) seekHealthyPeer() {
	others := c.ring.Known()
	_, inside := c.ring.Self()
	due := inside && !c.asking && c.steps >= c.nextAsk
	if !due || len(others) == 0 {
		return
	}
	c.asking, c.nextAsk = true, c.steps+1
	allAnswered := true // silence may be a lost message, and is no reason to fail a put
	call.Each(len(others), len(others), func(i int, next func()) {
		c.call(others[i].ID, c.shortWaits, rollCall(), func(r *wire.Result) {
			allAnswered = allAnswered && r != nil
			healthy := r != nil && !r.GetFaulty()
			mayStepAside := healthy && !c.leaving
			if mayStepAside && c.fault() != nil {
				c.stepAside()
			}
			next()
		})
	}, func() {
		c.asking = false
		c.noHealthyPeer = allAnswered && !c.aside
	})
}

func (c *Catalog) stepAside() {
	c.cfg.Log.Warn("this peer cannot keep records, and hands its share of a ring to the others until it can", "ring", c.instance, "error", c.fault())
	c.aside, c.leaving = true, true
	c.asideFor = protocol.Backoff{First: minAsideSteps * c.step, Max: maxAsideSteps * c.step}.Next(c.asideFor)
	c.asideUntil = c.steps + int(c.asideFor/c.step)
	c.lastMember = c.steps
	c.ring.StepAside()
}

func (c *Catalog) considerRejoining(fault error) {
	if len(c.ring.Successors()) > 0 {
		c.lastMember = c.steps
	}
	if c.unreadable() && len(c.confirmed)+len(c.backings) > 0 {
		// It cannot hand its spans over, so it has the backups take them as after a crash.
		c.demoteOwnership()
		self, _ := c.ring.Self()
		c.ring.Outlive(self.Version())
	}
	recovered := fault == nil && c.steps >= c.asideUntil
	isolated := c.steps-c.lastMember >= isolatedSteps
	if !recovered && !isolated {
		return
	}
	c.cfg.Log.Info("this peer takes its share of a ring again", "ring", c.instance)
	c.demoteOwnership() // others may have served them meanwhile
	c.ring.Rejoin()
	c.aside, c.leaving, c.handedOver = false, false, nil
	if isolated {
		for _, id := range c.absent() {
			c.ring.Meet(id)
		}
	}
}

// demoteOwnership turns what is confirmed or backed into claims, as a restart does.
func (c *Catalog) demoteOwnership() {
	c.claims = c.claimable()
	c.confirmed, c.lost, c.backings = nil, nil, nil
}
