package faults

import (
	"fmt"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/part"
)

const (
	// stopTimeout is how long a clean stop may take before it counts as a hang.
	stopTimeout = 2 * time.Minute
	// The daemon takes a leap of the wall clock for a sleep of at most longestSleep.
	longestSleep = time.Hour
)

// epoch is the date at which every run begins.
var epoch = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)

// machine is what outlasts a peer's process: its identity, its disk and its wall clock.
type machine struct {
	world    *world
	number   int
	disk     *disk
	backup   *contents     // the latest, or nil
	backedUp time.Duration // when that was made
	// skew is how far its wall clock is ahead.
	skew time.Duration

	process *process // nil while the peer is down
	// started is set once it has run, and so has been in a network.
	started bool
	// poweredOff is set while it is down and refuses no connection.
	poweredOff bool
	// stopping is set during a clean stop, and startAfterStop if a start waits for that.
	stopping, startAfterStop bool
}

func newMachine(w *world, number int) *machine {
	m := &machine{world: w, number: number}
	m.disk = &disk{contents: emptyContents(), layouts: w.layouts, capacity: w.pickCapacity(), changed: m.fileChanged, written: m.tableWritten}
	return m
}

func (m *machine) String() string { return fmt.Sprint("peer ", m.number) }

func (m *machine) id() peer.ID { return peer.ID(m.world.events.ID(m.number)) }

func (m *machine) up() bool { return m.process != nil }

// Wall implements [protocol.Calendar].
func (m *machine) Wall() time.Time { return epoch.Add(m.world.now() + m.skew) }

func (m *machine) stepClock(step time.Duration) {
	m.skew += step
	if m.up() && step > 0 {
		m.process.clockBase = m.process.clockBase.Add(min(step, longestSleep))
	}
}

func (m *machine) start() {
	w := m.world
	w.net.dropConnections(m.number) // those of a machine that lost its power
	m.poweredOff = false
	p, err := newProcess(m)
	if err != nil {
		w.fail(Runs, "%s does not start: %v", m, err)
		return
	}
	m.process = p
	p.start(m.number == 0 && !m.started)
	m.started = true
	w.net.changed()
}

// crash ends the process. With powerOff, the others notice only by its silence.
func (m *machine) crash(powerOff bool) {
	p := m.process
	m.process, m.poweredOff = nil, powerOff
	p.kill()
	if !powerOff {
		m.world.net.dropConnections(m.number)
	}
	m.world.net.changed()
}

// stop begins a clean stop.
func (m *machine) stop() {
	p, w := m.process, m.world
	m.stopping = true
	p.peer.Stop(func(error) { // a full disk may have refused its last save
		w.events.After(0, func() { // a process cannot be ended from within
			m.stopping = false
			m.crash(false)
			if m.startAfterStop {
				m.startAfterStop = false
				m.start()
			}
		})
	})
	p.env.Clock.After(stopTimeout, func() { w.fail(Runs, "%s has not stopped after %v", m, stopTimeout) })
}

func (m *machine) startWhenStopped() {
	if m.stopping {
		m.startAfterStop = true
		return
	}
	m.start()
}

// backUp takes a snapshot of the disk, which is as good as one after a crash.
func (m *machine) backUp() {
	backup := m.disk.clone()
	m.backup = &backup
	m.backedUp = m.world.now()
}

// replaceDisk needs the peer down.
func (m *machine) replaceDisk(with contents) {
	m.world.noteWipe(m)
	m.disk.contents = with
}

func (m *machine) fileChanged(root cid.Cid, before, after file, held bool) {
	w := m.world
	if before != after {
		w.tracef("%s holds %s: %v, pinned: %v, copy: %v", m, w.label(root), held, after.pinned, after.copy)
	}
	if before.durable() != after.durable() {
		w.lastMove = w.now()
	}
	if before.durable() && !after.durable() {
		for _, file := range append(w.filesWith(root), root) {
			w.checkDurable(file)
		}
	}
	if m.up() && !part.Is(root) && (before.size > 0) != held {
		m.process.fileCameOrWent(root, held)
	}
}

func (m *machine) tableWritten(table string, keys []string, values [][]byte) {
	m.world.recordWrite(m.number, table, keys, values)
}
