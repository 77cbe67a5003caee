package copies

import (
	"time"

	"peerd/policy"
	"peerd/protocol"
)

const (
	// maxJobs bounds the holdings whose copies are being placed or released unasked.
	maxJobs = 8
	// After reconcileAtOnce holdings the loop is left to others for reconcilePause,
	// since a start, or the loss of a partner, may queue them all.
	reconcileAtOnce = 512
	reconcilePause  = time.Millisecond
	// Holders take turns at a repair. turnLength is enough for one's offer to be
	// heard of by the next, so that usually only one acts.
	turnLength = 2 * time.Second
	// postponedScan is the least time between two looks through the postponed holdings.
	postponedScan = 250 * time.Millisecond
)

// jobBackoff paces a job that achieves nothing. A peer that joins ends the wait.
var jobBackoff = protocol.Backoff{First: 500 * time.Millisecond, Max: time.Minute}

// workQueue has the holdings that may need work.
type workQueue struct {
	ready     set[*holding]
	postponed set[*holding] // each until it is due
	alarm     alarm         // for the next look through those
	hurried   bool          // all of them are due then
	paused    bool
	jobs      int
}

func (m *Machine) postpone(h *holding, until time.Time) {
	h.due = until
	m.work.postponed.add(h)
	m.advanceAlarm(&m.work.alarm, until)
}

func (m *Machine) hurryPostponed() {
	if m.work.postponed.len() > 0 {
		m.work.hurried = true
		m.advanceAlarm(&m.work.alarm, m.now().Add(postponedScan))
	}
}

func (m *Machine) resumePostponed() {
	q := &m.work
	now := m.now()
	var next time.Time
	for _, h := range q.postponed.list() {
		if q.hurried || !now.Before(h.due) {
			h.due = time.Time{}
			q.postponed.remove(h)
			q.ready.add(h)
		} else if next.IsZero() || h.due.Before(next) {
			next = h.due
		}
	}
	q.hurried = false
	if !next.IsZero() {
		m.setAlarm(&q.alarm, now.Add(max(next.Sub(now), postponedScan)))
	}
}

func (m *Machine) startJobs() {
	q := &m.work
	if q.paused {
		return
	}
	for range reconcileAtOnce {
		if q.ready.len() == 0 || q.jobs >= maxJobs {
			return
		}
		m.reconcile(q.ready.takeOldest())
	}
	q.paused = true
	m.after(reconcilePause, func() { q.paused = false })
}

// reconcile starts what a holding needs, if anything.
func (m *Machine) reconcile(h *holding) {
	if h.busy || h.take != nil || !m.all.has(h) {
		return // whatever ends the first two touches it again
	}
	if !h.mine || h.split != nil {
		m.maybeShort.remove(h)
	}
	due := !m.now().Before(h.due)
	state := m.state(h)
	switch {
	case m.obsolete(h):
		m.forget(h)
	case h.split != nil: // its parts do the work
	case !h.mine && m.awaitsRerun(h): // what has arrived of it goes when the lease runs out
	case h.mine && (h.withdrawn() || m.abandonedHere(h)), !h.mine && h.undeleted && due:
		m.startJob(h, m.releaseJob)
	case state == taking && h.publisher == m.self && !h.isPart(): // the operator has unpinned it
		m.setMine(h, false)
	case state == taking:
		m.startTake(h, offer{})
	case state == whole && due && !h.leased(): // the put under way sees to its own copies
		m.reconcileCount(h)
	}
}

// reconcileCount repairs a file that has too few copies, or releases this one if it
// has too many, when it is this holder's turn.
func (m *Machine) reconcileCount(h *holding) {
	t := m.tally(h)
	if !h.short(t) {
		m.maybeShort.remove(h)
	}
	if t.expected >= h.wanted() {
		h.shortSince = time.Time{}
		tooMany := len(t.staying) > h.wanted() // spares most holdings the hashing of a rank
		if tooMany && policy.HoldsSurplus(m.rank(h, t), len(t.staying), t.unsettled, h.wanted()) {
			m.startJob(h, m.releaseSurplus)
		}
		return
	}
	if h.shortSince.IsZero() {
		h.shortSince = m.now()
	}
	turn := h.shortSince.Add(time.Duration(policy.RepairTurn(m.rank(h, t))) * turnLength)
	if m.now().Before(turn) {
		m.postpone(h, turn)
		return
	}
	m.startJob(h, m.repair)
}

// startJob runs a job, which tells done whether it achieved its end.
func (m *Machine) startJob(h *holding, job func(h *holding, done func(achieved bool))) {
	h.busy = true
	m.work.jobs++
	job(h, func(achieved bool) {
		m.work.jobs--
		if achieved {
			h.backoff = 0
		} else {
			h.backoff = jobBackoff.Next(h.backoff)
			m.postpone(h, m.now().Add(h.backoff))
		}
		m.free(h)
	})
}

// repair offers the copies that are missing, and tells done whether all were accepted.
func (m *Machine) repair(h *holding, done func(achieved bool)) {
	offerMissing := func() {
		need := max(h.wanted()-m.tally(h).expected, 0)
		m.newPlacement(new(operation), h, false).offer(need, func(accepted int) {
			for range accepted {
				m.cfg.Did("repaired")
			}
			done(accepted == need)
		})
	}
	alone := m.tally(h).expected == 1 && h.publisher != m.self
	if alone { // the file may have moved on, or been withdrawn, while this peer was away
		m.searchOthers(h, offerMissing)
		return
	}
	offerMissing()
}
