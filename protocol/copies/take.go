package copies

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// maxTakes bounds the copies accepted and not yet stored. Of those, maxFetches
	// are fetched at once, and maxUrgentFetches more for people who wait.
	maxTakes         = 4096
	maxFetches       = 4
	maxUrgentFetches = 16
	// retryTakeAfter keeps a copy that failed from being fetched over and over.
	retryTakeAfter = time.Minute
)

// takes has the copies that were accepted and are not yet stored.
type takes struct {
	all                set[*holding]
	bytes              int64 // that they will need
	urgent, background fetchQueue
	failedAt           map[cid.Cid]time.Time
}

// take is the way of one copy into the store: its holding is saved, it waits in a
// queue, and it is fetched.
type take struct {
	reserved    int64 // of the quota
	waitsIn     *turns
	cancelled   bool
	cancelFetch func() // nil until the fetch starts
}

func (t *take) stop() {
	t.cancelled = true
	if t.cancelFetch != nil {
		t.cancelFetch()
	}
}

// startTake has the file of a holding that is mine fetched.
func (m *Machine) startTake(h *holding, o offer) {
	queue := &m.takes.background
	if o.urgent {
		queue = &m.takes.urgent
	}
	// An offer that does not tell is taken for one that lacks a single copy.
	existing := cmp.Or(o.existing, h.wanted()-1, 1)
	t := &take{reserved: m.roomNeeded(h.root, h.size(), o), waitsIn: &queue.waiting[min(max(existing, 1), queueRanks)-1]}
	h.take = t
	m.takes.all.add(h)
	m.takes.bytes += t.reserved
	// The holding is on disk first, or a restart would take the copy for a stray one.
	m.whenSaved([]*holding{h}, func(err error) {
		// A release for another publisher's sake would undo a fetch that it overlaps.
		m.await(noTimeout, func() bool { return m.deleting[h.root] == 0 }, func() {
			switch {
			case t.cancelled:
				m.endTake(h, context.Canceled)
			case err != nil:
				m.endTake(h, err)
			default:
				t.waitsIn.add(h)
			}
		})
	})
}

func (m *Machine) cancelTake(h *holding) {
	t := h.take
	t.stop()
	if t.waitsIn.has(h) {
		t.waitsIn.remove(h)
		m.endTake(h, context.Canceled)
	}
}

func (m *Machine) startFetches() {
	m.fetchFrom(&m.takes.urgent, maxUrgentFetches)
	m.fetchFrom(&m.takes.background, maxFetches)
}

func (m *Machine) fetchFrom(q *fetchQueue, limit int) {
	for q.open < limit {
		h := q.next()
		if h == nil {
			return
		}
		q.open++
		fetch := Fetch{Root: h.root, Size: h.size(), From: h.sources(), Urgent: q == &m.takes.urgent}
		if !h.leased() {
			fetch.File = h.owner().root
		}
		h.take.cancelFetch = m.cfg.Fetch(fetch, func(err error) {
			m.resume(func() {
				q.open--
				m.endTake(h, err)
			})
		})
	}
}

// sources lists the holders that may have the file and may answer.
func (h *holding) sources() (ids []peer.ID) {
	for _, other := range h.others {
		uploads := h.leased() && other.id == h.publisher // it serves what it does not store
		hasIt := other.state != none && other.state != taking || uploads
		if hasIt && !other.away() {
			ids = append(ids, other.id)
		}
	}
	return ids
}

func (m *Machine) endTake(h *holding, err error) {
	t := h.take
	h.take = nil
	m.takes.all.remove(h)
	m.takes.bytes -= t.reserved
	switch {
	case err == nil:
		m.cfg.Did("taken")
		m.cfg.Log.Debug("took a copy", "cid", h.root)
	case !t.cancelled:
		m.giveUpTake(h, err)
	}
	if !h.mine && m.cfg.Storage.File(h.root).Copy { // it arrived although it was withdrawn, or failed
		h.undeleted = true
	}
	if !h.mine && h.isPart() { // some of its blocks may have arrived
		h.undeleted = true
	}
	m.announce(h)
}

func (m *Machine) giveUpTake(h *holding, err error) {
	m.cfg.Did("failed")
	m.cfg.Log.Warn("could not take a copy", "cid", h.root, "error", err)
	if errors.Is(err, ErrOversized) && h.publisher != m.self {
		m.cfg.Misbehaved(h.publisher, err)
	}
	if len(m.takes.failedAt) >= maxTakes {
		clear(m.takes.failedAt)
	}
	if !h.leased() { // a put offers a part only once, and its next run must not be refused
		m.takes.failedAt[h.root] = m.now()
	}
	pinnedMeanwhile := h.publisher == m.self && m.cfg.Storage.File(h.root).Pinned
	if !pinnedMeanwhile {
		m.setMine(h, false)
	}
}

func (m *Machine) failedLately(root cid.Cid) bool {
	at, failed := m.takes.failedAt[root]
	return failed && m.now().Sub(at) < retryTakeAfter
}
