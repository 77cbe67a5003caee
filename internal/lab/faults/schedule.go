package faults

import (
	"slices"
	"time"
)

const (
	// meanBackupGap is the time between two backups, anywhere in the network.
	meanBackupGap = 4 * time.Second
	// One put or removal in interruptOdds meets a fault of its own.
	interruptOdds = 8
	// maxWipes bounds the disks that a run loses or restores. A ring keeps three
	// copies of a record, so a third would be a loss that only an operator may accept.
	maxWipes = 2
	// slowSync is how long each piece of work takes on a slow disk.
	slowSync = 2 * time.Second
)

// meanFaultGaps has the times between two faults, of which each seed picks one.
var meanFaultGaps = []time.Duration{3 * time.Second, 8 * time.Second}

// spells has the lengths of faults: around the ring's timeouts, and on both sides of the delay of a repair.
var spells = []time.Duration{200 * time.Millisecond, time.Second, 3 * time.Second, 7 * time.Second, 20 * time.Second, 50 * time.Second}

// clockSteps has the sizes of steps of a wall clock, which go either way.
var clockSteps = []time.Duration{2 * time.Second, time.Minute, 3 * time.Hour, 400 * 24 * time.Hour}

// schedule strikes with faults, and ends each of them.
type schedule struct {
	*world
	kinds []Fault
	// ends has what ends each fault. Calling one again does nothing.
	ends  []func()
	wipes int
	// absent is set once a peer has gone for the rest of the faults. A second would leave a small network divided.
	absent bool
}

// newSchedule picks each kind of fault with even odds, and at least one.
func newSchedule(w *world) *schedule {
	s := &schedule{world: w}
	for len(s.kinds) == 0 && len(w.cfg.Faults) > 0 {
		s.kinds = slices.DeleteFunc(slices.Clone(w.cfg.Faults), func(Fault) bool { return w.rng.IntN(2) == 0 })
	}
	return s
}

func (s *schedule) start() {
	s.tracef("faults of this run: %v", s.kinds)
	if len(s.kinds) == 0 {
		return
	}
	s.repeat(pick(s.rng, meanFaultGaps), func() { s.strike(pick(s.rng, s.kinds), pick(s.rng, s.machines)) })
	if slices.Contains(s.kinds, RestoreBackup) {
		s.repeat(meanBackupGap, func() { pick(s.rng, s.machines).backUp() })
	}
	s.changeBegins, s.commitBegins = s.interrupt, s.interruptCommit
}

// interrupt aims some faults at the middle of a put or a removal. Those take
// milliseconds, so faults at random times would seldom fall between their steps.
func (s *schedule) interrupt(m *machine) {
	if s.rng.IntN(interruptOdds) == 0 {
		s.strikeSoon(pick(s.rng, s.kinds), m)
	}
}

// interruptCommit does so for the steps from the commit of some parts to their name, where a crash matters most.
func (s *schedule) interruptCommit(m *machine) {
	if slices.Contains(s.kinds, Crash) && s.rng.IntN(interruptOdds) == 0 {
		s.strikeSoon(Crash, m)
		return
	}
	s.interrupt(m)
}

func (s *schedule) strikeSoon(kind Fault, m *machine) {
	s.events.After(time.Duration(s.rng.IntN(40))*time.Millisecond, func() {
		switch {
		case s.now() >= s.faultsEnd:
		case kind == RestoreBackup:
			m.backUp()
		default:
			s.strike(kind, m)
		}
	})
}

// stop ends every fault.
func (s *schedule) stop() {
	for _, end := range s.ends {
		end()
	}
}

// strike begins a fault, unless the machine has it already.
func (s *schedule) strike(kind Fault, m *machine) {
	end := s.begin(kind, m)
	if end == nil {
		return
	}
	s.counts.Faults++
	began, ended := s.now(), false
	endOnce := func() {
		if !ended {
			ended = true
			s.tracef("%s: the fault from %.3f ends", kind, began.Seconds())
			end()
		}
	}
	s.ends = append(s.ends, endOnce)
	if kind != LongAbsence { // which lasts until all faults end
		s.events.After(pick(s.rng, spells), endOnce)
	}
}

func (s *schedule) begin(kind Fault, m *machine) (end func()) {
	switch kind {
	case Crash, Restart, LostDisk, RestoreBackup:
		return s.takeDown(kind, m)
	case LongAbsence:
		return s.sendAway(m)
	case SlowDisk:
		return s.slowDown(m)
	case FullDisk:
		return s.fill(m)
	case ClockStep:
		step := pick(s.rng, clockSteps) * pick(s.rng, []time.Duration{-1, 1})
		s.tracef("the clock of %s steps by %v", m, step)
		m.stepClock(step)
		return func() { m.stepClock(-step) }
	case Partition, OneWay:
		side := s.rng.Perm(len(s.machines))[:1+s.rng.IntN(len(s.machines)-1)]
		s.tracef("%s: %v cannot send to the others", kind, side)
		return s.net.cut(side, kind == Partition)
	case Loss:
		return s.loseMessages()
	default:
		s.tracef("messages are reordered")
		s.net.reordering++
		return func() { s.net.reordering-- }
	}
}

func (s *schedule) takeDown(kind Fault, m *machine) (end func()) {
	wipes := kind == LostDisk || kind == RestoreBackup
	noBackup := kind == RestoreBackup && m.backup == nil
	if !m.up() || m.stopping || noBackup || wipes && s.wipes == maxWipes {
		return nil
	}
	s.tracef("%s of %s", kind, m)
	if kind == Restart {
		m.stop()
		return m.startWhenStopped
	}
	m.crash(s.rng.IntN(2) == 0)
	switch kind {
	case LostDisk:
		s.wipes++
		m.replaceDisk(emptyContents())
	case RestoreBackup:
		s.wipes++
		s.tracef("restore: the backup is from %.3f", m.backedUp.Seconds())
		m.replaceDisk(m.backup.clone())
	}
	return m.start
}

// sendAway takes a peer down for long enough that the others forget what is removed
// meanwhile. That waits until the run has put some files for it to come back with.
func (s *schedule) sendAway(m *machine) (end func()) {
	if s.absent || s.now() < formingTime+s.cfg.Duration/4 {
		return nil
	}
	end = s.takeDown(LongAbsence, m)
	s.absent = end != nil
	return end
}

func (s *schedule) slowDown(m *machine) (end func()) {
	if m.disk.slow {
		return nil
	}
	s.tracef("the disk of %s is slow", m)
	m.disk.slow = true
	return func() { m.disk.slow = false }
}

func (s *schedule) fill(m *machine) (end func()) {
	if m.disk.fullness != roomy {
		return nil
	}
	m.disk.fullness = pick(s.rng, []fullness{full, exhausted})
	s.tracef("the disk of %s is full; it takes records: %v", m, m.disk.fullness == full)
	return func() { m.disk.fullness = roomy }
}

func (s *schedule) loseMessages() (end func()) {
	if s.net.loss > 0 {
		return nil
	}
	s.net.loss = pick(s.rng, []float64{0.01, 0.05, 0.15})
	s.tracef("%.0f%% of messages are lost", 100*s.net.loss)
	return func() { s.net.loss = 0 }
}
