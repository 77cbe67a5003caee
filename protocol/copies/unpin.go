package copies

import (
	"cmp"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/policy"
	"peerd/protocol/ring/call"
)

var errUnreadable = errors.New("this is the last copy, and it cannot be read to be handed over; " +
	"mount its disk or bring a holder back, and unpin it then, or delete it with rm")

// unpinning is one call of [Machine.Unpin].
type unpinning struct {
	m               *Machine
	op              *operation
	named, keepLast bool
	// holdings are those that this peer has for the sake of its pin: a whole file, or parts.
	holdings []*holding
	unmarks  []func()
	onlyHere set[*holding] // those that no other peer has confirmed
	// inPinOnly is set if no peer has confirmed a part of which this one has only the pin's blocks.
	inPinOnly bool
	failure   error
}

// Unpin runs unpin as disk work, which turns a file that is pinned here into cache. If
// that is the last copy of a file that this peer published, and the file is named or
// is to have more copies, it is first offered to others. last reports that none has it.
// If it cannot be offered because it cannot be read, it stays pinned.
//
// Of a split file, the parts go with the pin. But if the others took only some, the
// rest stay here as copies, since the file needs them all.
func (m *Machine) Unpin(root cid.Cid, named bool, unpin func() error, done func(last bool, err error)) (cancel func()) {
	return (&unpinning{m: m, named: named}).run(root, unpin, done)
}

// UnpinUnlessLast is [Machine.Unpin] of a named file, except that the last copy stays pinned.
func (m *Machine) UnpinUnlessLast(root cid.Cid, unpin func() error, done func(last bool, err error)) (cancel func()) {
	return (&unpinning{m: m, named: true, keepLast: true}).run(root, unpin, done)
}

func (u *unpinning) run(root cid.Cid, unpin func() error, done func(last bool, err error)) (cancel func()) {
	m := u.m
	op, cancel := m.newOperation()
	u.op, u.holdings = op, m.heldForPin(root)
	end := func(last bool, err error) {
		for _, unmark := range u.unmarks {
			unmark()
		}
		m.Changed(root)
		done(last, err)
	}
	letGo := func() {
		if err := cmp.Or(op.err(), u.failure); err != nil {
			end(false, err)
			return
		}
		noneTaken := len(u.holdings) > 0 && u.onlyHere.len() == len(u.holdings)
		last := noneTaken || u.inPinOnly
		if last && u.keepLast {
			end(true, nil)
			return
		}
		m.onDisk(unpin, func(err error) {
			if err != nil {
				end(last, err)
				return
			}
			u.releaseParts(noneTaken, func() { end(last, nil) })
		})
	}
	m.soon(func() {
		u.confirmOtherParts(root, func() { call.Each(len(u.holdings), maxHandOvers, u.secure, letGo) })
	})
	return cancel
}

// confirmOtherParts asks about the parts of a pinned file that are not mine. Their
// holders may have been lost, and the pin then has the only copy of their blocks.
func (u *unpinning) confirmOtherParts(root cid.Cid, done func()) {
	m := u.m
	var parts []*holding
	for _, h := range m.publishedManifests(root) {
		if h.split != nil && m.cfg.Storage.File(root).Pinned {
			parts = append(parts, slices.DeleteFunc(h.partsInOrder(), func(part *holding) bool { return part.mine })...)
		}
	}
	confirm := func(i int, next func()) {
		m.confirm(u.op, parts[i], func(answers []policy.Confirmation) {
			u.inPinOnly = u.inPinOnly || countStaying(answers) == 0
			next()
		})
	}
	call.Each(len(parts), maxHandOvers, confirm, done)
}

// heldForPin lists the holdings that are mine because this peer has published a file and pinned it.
func (m *Machine) heldForPin(root cid.Cid) (holdings []*holding) {
	f := m.cfg.Storage.File(root)
	if !f.Pinned {
		return nil
	}
	for _, h := range m.publishedManifests(root) {
		switch {
		case h.split != nil:
			holdings = append(holdings, h.ownParts()...)
		case h.mine && !f.Copy:
			holdings = append(holdings, h)
		}
	}
	return holdings
}

// secure marks one of the holdings as leaving, and sees to it that another peer has it.
func (u *unpinning) secure(i int, next func()) {
	m, h := u.m, u.holdings[i]
	u.unmarks = append(u.unmarks, m.markLeaving(h))
	worthKeeping := u.named || h.wanted() > 1
	m.confirm(u.op, h, func(answers []policy.Confirmation) {
		if countStaying(answers) > 0 {
			next()
			return
		}
		u.onlyHere.add(h)
		if !worthKeeping {
			next()
			return
		}
		m.handOver(u.op, h, func(o Outcome) {
			if o.Copies > 0 {
				u.onlyHere.remove(h)
			} else if m.state(h) == damaged {
				u.failure = errUnreadable
			}
			next()
		})
	})
}

// releaseParts lets go of the parts that others have confirmed, or of all. A whole file
// needs no release: [Machine.reconcile] sees that its pin has gone.
func (u *unpinning) releaseParts(all bool, done func()) {
	m := u.m
	parts := slices.DeleteFunc(slices.Clone(u.holdings), func(h *holding) bool { return !h.isPart() || !all && u.onlyHere.has(h) })
	release := func(i int, next func()) {
		h := parts[i]
		m.acquire(new(operation), h, true, func(error) {
			m.release(h, func(error) { // what fails is tried again in the background
				m.free(h)
				next()
			})
		})
	}
	call.Each(len(parts), maxHandOvers, release, done)
}
