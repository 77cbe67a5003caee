package faults

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
)

const (
	// mergeTime is how long rings may take to become one again after a division.
	mergeTime = time.Minute
	// restTime is how long nothing may move. It outlasts the longest back-off, and a ring's comparison of its backups.
	restTime = 150 * time.Second
	// restTimeout is how long the network has to come to rest.
	restTimeout = 20 * time.Minute
)

// divided reports whether two parts of the network may each take itself for the
// whole. peerd stays available then, so one part's changes bind the other only
// once they have met again. A peer cannot tell a partition from a crash, so that
// includes the times when half of the peers are down, or off the rings for a full disk.
func (w *world) divided() bool {
	members := 0
	for _, m := range w.machines {
		if m.up() && m.disk.fullness == roomy {
			members++
		}
	}
	return len(w.net.cuts) > 0 || 2*members <= len(w.machines)
}

// watchDivision makes the changes from a division binding once the rings have had time to merge.
func (w *world) watchDivision() {
	unwell := func(m *machine) bool { return !m.up() || m.disk.slow || m.disk.fullness != roomy }
	if w.divided() {
		w.lastDivided = w.now()
	}
	if w.divided() || slices.ContainsFunc(w.machines, unwell) {
		w.lastTrouble = w.now()
	}
	if w.now() < w.lastTrouble+mergeTime {
		return
	}
	for _, c := range w.history.all {
		if c.acknowledged && !c.forgettable {
			c.bindingFrom = min(c.bindingFrom, w.now())
		}
	}
}

// acknowledge notes that a user was told that a change has worked.
func (w *world) acknowledge(c *change) {
	c.acknowledged, c.ended = true, w.now()
	if !w.divided() && c.began > w.lastDivided+mergeTime {
		c.bindingFrom, c.forgettable = w.now(), false
	}
	if c.isPut() {
		w.checkDurable(c.root)
	}
	if w.layouts.isSplit(c.root) {
		w.checkCommitted(c)
	}
	for _, m := range w.machines {
		if !m.up() || m.disk.fullness == exhausted {
			continue
		}
		for _, gone := range c.withdrawals {
			if s := m.process.peer.Copies.Standing(gone.root, peer.ID(w.events.ID(c.publisher))); s.Known && s.Wanted == 0 {
				gone.witnesses = append(gone.witnesses, m.number)
			}
		}
	}
}

// noteWipe excuses what a disk takes with it.
func (w *world) noteWipe(m *machine) {
	w.lossPossible = w.lossPossible || w.divided() || w.now() <= w.lastDivided+mergeTime
	for _, c := range w.history.all {
		if c.bindingFrom == never {
			c.forgettable = true
		}
		for _, piece := range w.layouts.pieces(c.root) {
			if m.disk.keeps(c.root, piece) {
				c.wipedOf[piece]++
				c.wiped = max(c.wiped, c.wipedOf[piece])
			}
		}
		for _, gone := range c.withdrawals {
			gone.witnesses = slices.DeleteFunc(gone.witnesses, func(number int) bool { return number == m.number })
		}
	}
	w.history.wiped = append(w.history.wiped, m.number)
}

// holders lists the machines whose disks have a durable copy, running or not.
func (w *world) holders(root cid.Cid) []int { return w.keepers(root, root) }

// keepers lists those that keep a piece of a file, by itself or with the whole file.
func (w *world) keepers(root, piece cid.Cid) (numbers []int) {
	for _, m := range w.machines {
		if m.disk.keeps(root, piece) {
			numbers = append(numbers, m.number)
		}
	}
	return numbers
}

// lost reports whether a piece of a file is on no disk.
func (w *world) lost(root cid.Cid) bool {
	return slices.ContainsFunc(w.layouts.pieces(root), func(piece cid.Cid) bool { return len(w.keepers(root, piece)) == 0 })
}

// hasRoomFor reports whether any peer could take one more copy of a file or a part.
func (w *world) hasRoomFor(root cid.Cid) bool {
	return slices.ContainsFunc(w.machines, func(m *machine) bool {
		room := policy.Room{Capacity: m.disk.capacity, Kept: m.disk.usage().kept}
		return !m.disk.files[root].durable() && room.Fits(w.layouts.size(root))
	})
}

// checkDurable follows each acknowledgement, and each release of a copy. Only
// the loss of a disk may leave a file or a part with fewer copies than its put reported.
// So no file is lost while one of its holders' disks survives.
func (w *world) checkDurable(root cid.Cid) {
	for _, put := range w.history.putsOf(root) {
		for _, piece := range w.layouts.pieces(root) {
			keepers := w.keepers(root, piece)
			if len(keepers)+put.wipedOf[piece] < put.promised() && w.history.stands(put) {
				w.fail(Durable, "%s was put as %s with %d copies, of which faults destroyed %d, and only peers %v have %s",
					w.label(root), put.name, put.promised(), put.wipedOf[piece], keepers, w.label(piece))
			}
		}
	}
}

// checkRead judges what a get or a whole listing found under a name.
func (w *world) checkRead(what string, name string, found cid.Cid, began time.Duration) {
	possible := w.history.possible(name, began)
	if slices.Contains(possible, found) {
		return
	}
	broken := Current
	if found.Defined() && slices.Contains(possible, cid.Undef) {
		broken = StaysRemoved
	}
	var labels []string
	for _, root := range possible {
		labels = append(labels, w.label(root))
	}
	w.fail(broken, "%s found %s under %s, which has %s", what, w.label(found), name, strings.Join(labels, " or "))
}

// awaitRest waits for a stretch of restTime in which nothing moves, and at whose end all is as it should be.
func (w *world) awaitRest(u *users) {
	deadline := w.now() + restTimeout
	w.lastMove = w.now()
	for records := -1; w.violation == nil; {
		w.pass(10 * tick)
		if moved := w.recordsMoved(); moved != records {
			records, w.lastMove = moved, w.now()
		}
		broken, err := Converges, errors.New("copies or records still move")
		if w.now() >= w.lastMove+restTime {
			broken, err = w.unsettled(u)
		}
		if err == nil {
			u.readEverything()
			return
		}
		if w.lossPossible && w.now() > deadline-restTimeout/2 {
			w.lossPossible = false
			u.acceptLoss(w.machines[0].process)
		}
		if w.now() > deadline {
			w.fail(broken, "%v after the faults stopped, %v", restTimeout, err)
		}
	}
}

// recordsMoved counts the records that have changed owner.
func (w *world) recordsMoved() (total int) {
	for _, m := range w.machines {
		if m.up() {
			total += m.process.peer.Names.Status().Received
		}
	}
	return total
}

// unsettled says what is not yet as it should be.
func (w *world) unsettled(u *users) (Invariant, error) {
	if len(u.underWay) > 0 {
		return Runs, fmt.Errorf("%s has not ended", u.underWay[0].what)
	}
	for _, m := range w.machines {
		if !m.up() {
			return Runs, fmt.Errorf("%s is down", m)
		}
		if s := m.process.peer.Names.Status(); !s.Joined || !s.Whole || s.Unlisted > 0 {
			return Converges, fmt.Errorf("%s is on the ring: %v, has its whole share: %v, and has %d names unlisted", m, s.Joined, s.Whole, s.Unlisted)
		}
	}
	for _, root := range w.history.contents() {
		holders := w.holders(root)
		if w.history.withdrawn(root) && len(holders) > 0 {
			return StaysRemoved, fmt.Errorf("%s was removed, and peers %v keep it", w.label(root), holders)
		}
		if err := w.checkCount(root, holders); err != nil {
			return Converges, err
		}
	}
	return w.unsettledParts()
}

// checkCount fails unless a file has exactly its copies, as far as there is room. Publishers of the same content may share theirs.
func (w *world) checkCount(root cid.Cid, holders []int) error {
	if w.layouts.isSplit(root) {
		return w.checkSplitTerms(root)
	}
	if len(holders) == 0 {
		return nil // checkDurable has judged that
	}
	least, most := 0, 0
	for _, m := range w.machines {
		wanted := 0
		for _, holder := range holders {
			// A manifest whose copies were all lost asks for nothing, though another publisher has the same content.
			if s := w.machines[holder].process.peer.Copies.Standing(root, peer.ID(w.events.ID(m.number))); s.Copies > 0 {
				wanted = max(wanted, s.Wanted)
			}
		}
		standing, ever := w.history.copiesAsked(root, m.number)
		if wanted < standing || wanted > ever {
			return fmt.Errorf("the holders of %s keep %d copies for %s, whose puts ask for %d to %d", w.label(root), wanted, m, standing, ever)
		}
		least, most = max(least, wanted), most+wanted
	}
	if len(holders) < least && w.hasRoomFor(root) || len(holders) > most {
		return fmt.Errorf("%s should have %d copies, and peers %v have it", w.label(root), least, holders)
	}
	return nil
}
