package copies

import (
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
	"peerd/protocol/wire"
)

// markLeaving tells the others not to count on this copy to release their own,
// until unmark is called.
func (m *Machine) markLeaving(h *holding) (unmark func()) {
	h.leavingMarks++
	m.announce(h)
	return func() {
		h.leavingMarks--
		if h.mine {
			m.announce(h)
		}
	}
}

// confirm asks the other holders about their copies. This one must be marked as
// leaving, and stay so for as long as their answers are relied on.
func (m *Machine) confirm(op *operation, h *holding, done func([]policy.Confirmation)) {
	holders := m.tally(h).staying
	waiting := len(holders)
	var answers []policy.Confirmation
	for _, id := range holders {
		m.exchange(id, &wire.CopyRequest{}, []*holding{h}, func(reply *wire.CopyReply) {
			waiting--
			answers = append(answers, m.confirmationIn(reply))
		})
	}
	m.await(noTimeout, func() bool { return waiting == 0 || op.cancelled }, func() { done(answers) })
}

// confirmationIn reads a holder's reply. No reply is no copy.
func (m *Machine) confirmationIn(reply *wire.CopyReply) policy.Confirmation {
	if stateIn(reply) != whole {
		return policy.Confirmation{}
	}
	c := policy.Confirmation{Stays: true}
	for _, id := range reply.GetHoldings()[0].GetHolders() {
		if peer.ID(id) != m.self {
			c.CountsOn++
		}
	}
	return c
}

func countStaying(answers []policy.Confirmation) (n int) {
	for _, a := range answers {
		if a.Stays {
			n++
		}
	}
	return n
}

// releaseSurplus releases this peer's copy if the others confirm that it is one too many.
func (m *Machine) releaseSurplus(h *holding, done func(released bool)) {
	unmark := m.markLeaving(h)
	end := func(released bool) {
		unmark()
		done(released)
	}
	m.confirm(new(operation), h, func(answers []policy.Confirmation) {
		if !policy.MayRelease(answers, h.wanted()) {
			end(false)
			return
		}
		m.releaseJob(h, end)
	})
}

func (m *Machine) releaseJob(h *holding, done func(released bool)) {
	m.release(h, func(err error) { done(err == nil) })
}

// release stops holding a file for one manifest's sake. A withdrawn file is removed,
// and any other whole one stays as cache. What fails is tried again by [Machine.reconcile].
// The caller has made h busy, and has seen to it that the copy may go.
func (m *Machine) release(h *holding, done func(error)) {
	if h.mine {
		m.setMine(h, false)
	}
	h.undeleted = true
	// The holding is saved first, or a restart would fetch the file again.
	m.whenSaved([]*holding{h}, func(saveErr error) {
		switch {
		case saveErr != nil && !h.withdrawn(): // deleting a withdrawn file may be what makes room for the save
			done(saveErr)
		case m.copyNeeded(h):
			h.undeleted = false
			done(saveErr)
		default:
			m.deleteCopy(h, func(err error) { done(errors.Join(saveErr, err)) })
		}
	})
}

// copyNeeded reports whether any holding of h's file relies on the store's copy.
func (m *Machine) copyNeeded(h *holding) bool {
	pinned := m.cfg.Storage.File(h.root).Pinned
	return slices.ContainsFunc(m.holdings[h.root], func(other *holding) bool {
		ownPin := other.publisher == m.self && pinned
		return other.mine && !ownPin
	})
}

// deleteCopy turns a copy into cache, and deletes that if it was withdrawn. A part is
// always deleted, since no search would find it in a cache.
func (m *Machine) deleteCopy(h *holding, done func(error)) {
	root, unwanted := h.root, h.withdrawn() || h.isPart()
	m.deleting[root]++
	m.onDisk(func() error {
		if err := m.cfg.Storage.Release(root); err != nil || !unwanted {
			return err
		}
		return m.cfg.Storage.Evict(root)
	}, func(err error) {
		countDown(m.deleting, root)
		if err == nil {
			h.undeleted = false
			m.cfg.Did("released")
		} else {
			m.cfg.Log.Warn("could not release a copy; will try again", "cid", root, "error", err)
		}
		done(err)
	})
}

// ReleaseStray turns a copy that no holding counts into cache. It keeps trying until
// the disk takes that, or a holding has come to count the copy.
func (m *Machine) ReleaseStray(root cid.Cid) { m.releaseStrayAfter(jobBackoff.First, root) }

func (m *Machine) releaseStrayAfter(pause time.Duration, root cid.Cid) {
	m.after(pause, func() {
		if m.Counts(root) {
			return
		}
		m.deleting[root]++
		m.onDisk(func() error { return m.cfg.Storage.Release(root) }, func(err error) {
			countDown(m.deleting, root)
			if err != nil {
				m.releaseStrayAfter(jobBackoff.Next(pause), root)
			}
		})
	})
}
