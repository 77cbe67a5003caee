package faults

import (
	"fmt"
	"testing"
	"time"
)

// These restore a publisher whose clock was wrong, so that the higher number is not always the later change.

func (m *machine) restore() {
	m.crash(false)
	m.replaceDisk(m.backup.clone())
	m.start()
}

func TestAPutInABackupDoesNotOvertakeALaterOneWhateverTheClockSaid(t *testing.T) {
	for name, skew := range map[string]struct{ first, second time.Duration }{
		"the first under a clock that is behind": {first: -3 * time.Hour},
		"the second under a clock that is ahead": {second: 3 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			for moment := range 4 {
				scripted(t, uint64(moment), func(w *world, u *users) {
					m := w.machines[1]
					u.put(m.process, "other") // so that the peer can tell when its clock is behind
					w.pass(5 * time.Second)
					m.stepClock(skew.first)
					u.put(m.process, "doc")
					w.events.Run(time.Duration(1+moment) * 6 * time.Millisecond)
					m.backUp()
					w.pass(5 * time.Second)
					m.stepClock(skew.second - skew.first)
					u.put(m.process, "doc")
					w.pass(10 * time.Second)
					m.stepClock(-skew.second)
					m.restore()
				})
			}
		})
	}
}

func TestAPutAfterARestoreOutlastsAChangeFromTheFutureThatWasOutOfReach(t *testing.T) {
	for _, copies := range []int{1, 3} {
		for _, removed := range []bool{true, false} {
			t.Run(fmt.Sprintf("copies=%d,removed=%v", copies, removed), func(t *testing.T) {
				scripted(t, 1, func(w *world, u *users) {
					m, witness := w.machines[1], w.machines[2]
					put := func() {
						u.putContent(m.process, &change{name: "doc", root: u.pickContent(), copies: copies})
						w.pass(30 * time.Second)
					}
					put()
					m.backUp()

					// Only the witness hears of the change under the fast clock, and then it goes down.
					heal := w.net.cut([]int{m.number, witness.number}, true)
					w.pass(30 * time.Second)
					m.stepClock(time.Hour)
					if removed {
						u.remove(m.process, "doc")
						w.pass(30 * time.Second)
					} else {
						put()
					}
					m.stepClock(-time.Hour)
					witness.crash(false)
					m.restore()
					heal()

					w.pass(30 * time.Second)
					put()
					w.pass(2 * time.Minute)
					witness.start()
				})
			})
		}
	}
}

func TestAPutThatACrashLeftUndoneDoesNotOvertakeOneFromTheFuture(t *testing.T) {
	for moment := range 8 {
		scripted(t, uint64(moment), func(w *world, u *users) {
			m := w.machines[1]
			u.put(m.process, "doc")
			w.events.Run(time.Duration(1+moment) * 3 * time.Millisecond)
			m.crash(false)
			heal := w.net.cut([]int{m.number}, true) // so that the put is finished, and stays unconfirmed
			m.start()
			w.pass(10 * time.Second)
			m.backUp()
			heal()
			w.pass(2 * time.Minute)
			m.stepClock(3 * time.Hour)
			u.put(m.process, "doc")
			w.pass(10 * time.Second)
			m.stepClock(-3 * time.Hour)
			m.restore()
		})
	}
}

func TestALonePutAfterARestoreOutlastsARestartAndAChangeFromTheFuture(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		m := w.machines[1]
		m.backUp()
		m.stepClock(3 * time.Hour)
		u.put(m.process, "doc")
		w.pass(10 * time.Second)
		m.stepClock(-3 * time.Hour)
		heal := w.net.cut([]int{m.number}, true)
		m.restore()
		lone := &change{name: "doc", root: u.pickContent(), copies: 1}
		u.putContent(m.process, lone)
		w.pass(30 * time.Second)
		lone.acknowledged = true // it is reported as stored, and yet to be listed
		m.crash(false)
		m.start()
		heal()
	})
}

// The backup has the name's record, which was learnt from the network, and no row for its version.
func TestAVersionThatWasLearntOutlastsASecondRestore(t *testing.T) {
	for seed := range uint64(4) {
		scripted(t, seed, func(w *world, u *users) {
			m := w.machines[1]
			u.putNew(m, "doc", 3)
			m.crash(false)
			m.replaceDisk(emptyContents())
			m.start()
			w.pass(30 * time.Second)
			m.backUp()
			u.putContent(m.process, &change{name: "doc", root: u.newContent(), copies: 1})
			w.pass(10 * time.Second)
			m.restore()
		})
	}
}
