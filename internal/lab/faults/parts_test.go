package faults

import (
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

// newSplit returns new content that has three parts.
func (u *users) newSplit() cid.Cid {
	root := u.newContent()
	u.layouts[root] = []cid.Cid{u.newPart(root, 0), u.newPart(root, 1), u.newPart(root, 2)}
	return root
}

// pin gives a machine a file as `peerctl pin` does, which publishes nothing.
func (m *machine) pin(root cid.Cid) {
	m.disk.set(root, file{size: m.disk.layouts.size(root), pinned: true})
}

// A holder that has not saved the commit takes its parts for leased again after a crash, and deletes them.
func TestAPutCountsNoHolderThatCouldNotSaveItsCommit(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		publisher, root := w.machines[0], u.newSplit()
		publisher.disk.capacity = 1
		var holder *machine
		w.commitBegins = func(*machine) {
			holder = w.machines[w.holders(w.layouts[root][0])[0]]
			holder.disk.fullness = exhausted
		}
		u.putContent(publisher.process, &change{name: "doc", root: root, copies: 1, noPin: true})
		u.awaitCommands()
		heal := w.net.cut([]int{holder.number}, true)
		holder.crash(false)
		holder.disk.fullness = roomy
		holder.start()
		w.pass(2 * abandonAfter)
		heal()
	})
}

func TestAnUnpinSeesThatOnlyThePinHasAPart(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		publisher, root := w.machines[0], u.newSplit()
		publisher.disk.capacity = 1
		u.putContent(publisher.process, &change{name: "doc", root: root, copies: 1, noPin: true})
		u.awaitCommands()
		publisher.disk.capacity = 4 * fileSize
		publisher.pin(root)
		holder := w.machines[w.holders(w.layouts[root][0])[0]]
		holder.crash(false)
		holder.replaceDisk(emptyContents())
		holder.start()
		u.unpin(publisher.process, "doc")
		u.awaitCommands()
		if w.lost(root) {
			t.Error("the file was unpinned as if other peers had all its parts")
		}
	})
}

func TestAFailedPutLeavesAVersionThatItsPublisherHasYetToLearnAgain(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		publisher, older := w.machines[0], u.newSplit()
		publisher.disk.capacity = 1 // so that the holders are others
		for _, root := range []cid.Cid{older, u.newSplit()} {
			u.putContent(publisher.process, &change{name: "doc", root: root, copies: 2, noPin: true})
			u.awaitCommands()
		}
		w.pass(10 * time.Second)
		holders := w.holders(w.layouts[older][0])
		for _, number := range holders {
			w.machines[number].crash(false)
		}
		publisher.crash(false)
		publisher.replaceDisk(emptyContents())
		publisher.disk.capacity = 100 * fileSize
		publisher.start()
		w.pass(10 * time.Second)
		if publisher.process.peer.Copies.Published(older) {
			t.Fatal("the publisher has learnt of the older version too soon")
		}
		u.commitBegins = func(*machine) { publisher.disk.fullness = full } // it refuses the pin
		u.putContent(publisher.process, &change{name: "other", root: older, copies: 2})
		u.awaitCommands()
		publisher.disk.fullness = roomy
		for _, number := range holders {
			w.machines[number].start()
		}
		w.pass(time.Minute)
		if w.counts.Puts != 2 || w.lost(older) {
			t.Errorf("after %d puts, the older version is lost: %v", w.counts.Puts, w.lost(older))
		}
	})
}

func TestAPutThatACrashCutsOffLeavesAnEarlierPin(t *testing.T) {
	for moment := range 16 {
		scripted(t, 1, func(w *world, u *users) {
			m, root := w.machines[0], u.newSplit()
			u.putNew(m, "other", 1)
			m.pin(root)
			w.commitBegins = func(*machine) {
				w.events.After(time.Duration(moment)*3*time.Millisecond, func() {
					m.crash(false)
					m.start()
				})
			}
			u.putContent(m.process, &change{name: "doc", root: root, copies: 2})
			w.pass(time.Minute)
			if !m.disk.files[root].pinned {
				t.Errorf("a crash at moment %d has ended the pin", moment)
			}
		})
	}
}

// Its commit publishes the pin before it has a name, just as if release 1 had put it without one.
func TestAPutInPartsOfAPinnedFileGoesWithItsName(t *testing.T) {
	scripted(t, 1, func(w *world, u *users) {
		m, root := w.machines[0], u.newSplit()
		m.pin(root)
		u.putContent(m.process, &change{name: "doc", root: root, copies: 2})
		u.awaitCommands()
		u.remove(m.process, "doc")
		u.awaitCommands()
		if m.process.peer.Copies.Published(root) {
			t.Error("the file has outlasted its only name")
		}
	})
}

func TestAFailedPutOfAPublishedFileLeavesItsCopiesAsTheyWere(t *testing.T) {
	for _, crashes := range []bool{false, true} {
		scripted(t, 1, func(w *world, u *users) {
			m, root := w.machines[0], u.newSplit()
			wanted := func() int { return m.process.peer.Copies.Standing(root, m.id()).Wanted }
			u.putContent(m.process, &change{name: "doc", root: root, copies: 1, noPin: true})
			u.awaitCommands()
			committed := false
			w.commitBegins = func(*machine) {
				committed = true
				m.disk.fullness = full // it refuses the pin
			}
			u.putContent(m.process, &change{name: "other", root: root, copies: 3})
			for deadline := w.now() + time.Minute; wanted() == 1 && w.now() < deadline; {
				w.events.Run(time.Millisecond)
			}
			if !committed || wanted() != 3 {
				t.Fatal("the put has not raised the count")
			}
			if crashes {
				w.events.Run(5 * time.Millisecond) // for the manifest to be saved
				m.crash(false)
				m.start()
			}
			u.awaitCommands()
			m.disk.fullness = roomy
			w.pass(time.Minute)
			if w.counts.Puts != 1 || wanted() != 1 {
				t.Errorf("crash: %v; after %d puts, %d copies are wanted", crashes, w.counts.Puts, wanted())
			}
		})
	}
}

// Holders may hear of a commit before the publisher's disk has it, and only they can tell it so.
func TestACommitThatACrashCutsOffIsTakenBackOnceOthersCanBeAsked(t *testing.T) {
	for moment := range 12 {
		scripted(t, uint64(moment), func(w *world, u *users) {
			m := w.machines[0]
			u.putNew(m, "other", 1)
			w.commitBegins = func(*machine) {
				w.events.After(time.Duration(moment)*time.Millisecond, func() { m.crash(false) })
			}
			u.putContent(m.process, &change{name: "doc", root: u.newSplit(), copies: 3})
			w.pass(20 * time.Second)
			heal := w.net.cut([]int{m.number}, true)
			m.start()
			w.pass(time.Minute)
			heal()
		})
	}
}
