package faults

import (
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

// These are failures that seeds once found. A seed does not keep its course when the code changes, so they are scripted.

// scripted runs a scenario on a network that has formed, and then checks that it comes to rest with every promise kept.
func scripted(t *testing.T, seed uint64, scenario func(w *world, u *users)) {
	t.Helper()
	script(t, newWorld(t.Context(), Config{Peers: 4, Duration: time.Minute}, seed), scenario)
}

func script(t *testing.T, w *world, scenario func(w *world, u *users)) {
	t.Helper()
	defer w.shutDown()
	for _, m := range w.machines {
		m.start()
	}
	w.pass(formingTime)
	u := newUsers(w)
	scenario(w, u)
	w.awaitRest(u)
	if w.violation != nil || w.counts.Puts == 0 {
		t.Errorf("after %d puts: %v", w.counts.Puts, w.violation)
	}
}

func TestAPutThatFailedDoesNotOvertakeALaterOne(t *testing.T) {
	for seed := range uint64(4) {
		scripted(t, seed, func(w *world, u *users) {
			m := w.machines[1]
			m.disk.changed = func(root cid.Cid, before, after file, held bool) {
				m.disk.changed, m.disk.fullness = m.fileChanged, exhausted // between the pin and the name
				m.fileChanged(root, before, after, held)
			}
			u.put(m.process, "doc")
			w.events.Run(100 * time.Millisecond)
			m.disk.fullness = roomy
			u.put(m.process, "doc")
		})
	}
}

func TestABackupFromTheMiddleOfAPutDoesNotUndoItsRemoval(t *testing.T) {
	for moment := range 16 {
		scripted(t, uint64(moment), func(w *world, u *users) {
			m := w.machines[1]
			u.put(m.process, "doc")
			w.events.Run(time.Duration(moment) * 2 * time.Millisecond)
			m.backUp()
			w.pass(10 * time.Second)
			u.remove(m.process, "doc")
			w.pass(10 * time.Second)
			m.crash(false)
			m.replaceDisk(m.backup.clone())
			m.start()
		})
	}
}

func TestASecondPutCountsNoHolderThatHasJustLostItsDisk(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		publisher, root := w.machines[0], u.pickContent()
		u.putContent(publisher.process, &change{name: "first", root: root, copies: 3})
		w.pass(10 * time.Second)
		holder := w.machines[w.holders(root)[1]]
		holder.crash(true)
		holder.replaceDisk(emptyContents())
		u.putContent(publisher.process, &change{name: "second", root: root, copies: 3})
		w.pass(30 * time.Second)
		holder.start()
	})
}

func TestAPeerStartsOnAFullDiskThatHasAStrayCopy(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		root := u.pickContent()
		u.putContent(w.machines[0].process, &change{name: "doc", root: root, copies: 1})
		w.pass(10 * time.Second)
		m := w.machines[1]
		m.crash(false)
		m.disk.files[root], m.disk.fullness = file{size: fileSize, copy: true}, exhausted
		m.start()
		w.pass(10 * time.Second)
		m.disk.fullness = roomy
	})
}

// It would otherwise be a ring by itself for seconds, and confirm names that no other peer has.
func TestAPeerThatRestartsBeforeItIsMissedFindsItsNeighbours(t *testing.T) {
	for seed := range uint64(8) {
		scripted(t, seed, func(w *world, u *users) {
			m := w.machines[1]
			m.crash(true)
			w.events.Run(time.Duration(seed) * 100 * time.Millisecond)
			m.start()
			w.events.Run(400 * time.Millisecond)
			if m.process.peer.Names.Status().Successor == "" {
				t.Errorf("seed %d: %s is alone on the ring", seed, m)
			}
			w.pass(10 * time.Second)
			u.put(m.process, "doc")
		})
	}
}

func TestAPinFromAnInterruptedPutCountsAsACopyOfAFileThatWasPublished(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		m := w.machines[0]
		root := u.putNew(m, "doc", 2)
		m.crash(false)
		m.replaceDisk(emptyContents()) // so that both copies are on other peers
		m.start()
		w.pass(2 * time.Minute)
		m.disk.changed = func(root cid.Cid, before, after file, held bool) {
			m.disk.changed = m.fileChanged
			m.fileChanged(root, before, after, held)
			w.events.After(0, func() { m.crash(false) }) // between the pin and the name
		}
		u.putContent(m.process, &change{name: "again", root: root, copies: 2})
		w.pass(5 * time.Second)
		m.start()
	})
}
