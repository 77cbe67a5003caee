package faults

import (
	"testing"

	"github.com/ipfs/go-cid"

	"peerd/internal/task"
)

// newSplit returns new content that has three parts.
func (u *users) newSplit() cid.Cid {
	root := u.newContent()
	u.layouts[root] = []cid.Cid{u.newPart(root, 0), u.newPart(root, 1), u.newPart(root, 2)}
	return root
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
		publisher.process.peer.Go(func(task *task.Task) {
			if err := task.OnDisk(func() error { return publisher.disk.add(root, file{size: 3 * fileSize, pinned: true}) }); err != nil {
				t.Error(err)
			}
		})
		w.pass(tick)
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
