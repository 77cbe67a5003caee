package copies

import (
	"slices"
	"time"
	"unique"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// The states of a copy. Another peer's is unasked until that peer has told it.
const (
	unasked = wire.CopyState_COPY_STATE_UNSPECIFIED
	none    = wire.CopyState_COPY_STATE_NONE
	taking  = wire.CopyState_COPY_STATE_TAKING
	whole   = wire.CopyState_COPY_STATE_WHOLE
	leaving = wire.CopyState_COPY_STATE_LEAVING
	damaged = wire.CopyState_COPY_STATE_DAMAGED
)

// holding is this peer's part in one manifest. One that is at rest has no timer,
// and is in no queue.
type holding struct {
	root      cid.Cid
	publisher peer.ID
	terms     terms
	// others has the other holders as they last described themselves, and the
	// publisher even if it holds nothing. A map would take most of a holding's memory.
	others []holder
	take   *take // set while the file is to be fetched

	// mine is set while this peer has undertaken to hold the file. A holding that
	// is not mine lasts until the others know, or for good as a withdrawal or
	// as the publisher's.
	mine bool
	// undeleted is set while the store has yet to let go of a copy that was released.
	undeleted bool
	// busy is set while an operation places or releases its copies.
	busy bool
	// resignsLeft is how many more times a manifest that was signed in this run is
	// signed again to overtake a higher one; see [Machine.adopt].
	resignsLeft uint8
	// leavingMarks counts the operations that have marked the copy as leaving.
	leavingMarks int32
	// namesUnmerged counts the name records that were heard, and are yet to be kept.
	namesUnmerged int32

	due        time.Time // no repair or release starts before
	backoff    time.Duration
	shortSince time.Time
	searchedAt time.Time // when unknown holders were last looked for
}

// holder is a partner's part in a holding.
type holder struct {
	*partner
	state wire.CopyState
}

func (h *holding) wanted() int { return int(h.terms.copies) }

func (h *holding) withdrawn() bool { return h.wanted() == 0 }

func (h *holding) size() int64 { return int64(h.terms.size) }

// other returns a peer's entry in the list of holders, or nil. It is good until the list changes.
func (h *holding) other(id peer.ID) *holder {
	for i := range h.others {
		if h.others[i].id == id {
			return &h.others[i]
		}
	}
	return nil
}

func (m *Machine) find(root cid.Cid, publisher peer.ID) *holding {
	for _, h := range m.holdings[root] {
		if h.publisher == publisher {
			return h
		}
	}
	return nil
}

// holdingOf returns this peer's holding of the manifest in a message, if any.
func (m *Machine) holdingOf(told *wire.Holding) *holding {
	root, _ := rootOf(told.GetManifest().GetCid()) // there is none of a malformed one
	return m.find(root, peer.ID(told.GetManifest().GetPublisher()))
}

func (m *Machine) add(root cid.Cid, manifest *wire.Manifest) *holding {
	publisher := unique.Make(peer.ID(manifest.GetPublisher())).Value() // many holdings share its bytes
	h := &holding{root: root, publisher: publisher, terms: termsOf(manifest)}
	m.holdings[root] = append(m.holdings[root], h)
	m.all.add(h)
	return h
}

// obsolete reports that nobody needs a holding any more.
func (m *Machine) obsolete(h *holding) bool {
	keptForGood := h.withdrawn() || h.publisher == m.self
	inUse := h.mine || h.undeleted || len(h.others) > 0
	return !keptForGood && !inUse
}

func (m *Machine) forget(h *holding) {
	m.holdings[h.root] = slices.DeleteFunc(m.holdings[h.root], func(other *holding) bool { return other == h })
	if len(m.holdings[h.root]) == 0 {
		delete(m.holdings, h.root)
	}
	m.all.remove(h)
	m.maybeShort.remove(h)
	m.markUnsaved(h)
}

// stored reports whether the store keeps the file for this holding's sake. A copy
// that is there for another publisher counts only once this holding's take has ended,
// since until then the holding may be unsaved, or the copy on its way out.
func (m *Machine) stored(h *holding, f File) bool {
	ownPin := f.Pinned && h.publisher == m.self
	return ownPin || f.Copy && h.take == nil
}

// state is that of this peer's own copy.
func (m *Machine) state(h *holding) wire.CopyState {
	if !h.mine || h.withdrawn() {
		return none
	}
	f := m.cfg.Storage.File(h.root)
	switch {
	case !m.stored(h, f):
		return taking
	case f.Damaged:
		return damaged
	case h.leavingMarks > 0:
		return leaving
	}
	return whole
}

// describe returns a holding as it is told to others.
func (m *Machine) describe(h *holding) *wire.Holding {
	told := &wire.Holding{Manifest: h.manifest(), State: m.state(h)}
	for _, other := range h.others {
		switch {
		case other.state == none:
		case other.counted():
			told.Holders = append(told.Holders, []byte(other.id))
		case other.gone:
			told.Absent = append(told.Absent, []byte(other.id))
		}
	}
	return told
}

// setHolder records what another peer does about a holding, and reports whether that is news.
func (m *Machine) setHolder(h *holding, id peer.ID, state wire.CopyState) bool {
	known := h.other(id)
	switch {
	case id == m.self, known != nil && known.state == state:
		return false
	case known != nil:
		known.state = state
	case m.makeRoomForHolder(h):
		p := m.partner(id)
		p.shared.add(h)
		h.others = append(h.others, holder{p, state})
		m.markUnsaved(h)
	default:
		return false
	}
	m.touch(h)
	return true
}

// makeRoomForHolder drops a holder that is gone if the list is as long as a message allows.
func (m *Machine) makeRoomForHolder(h *holding) bool {
	if len(h.others) < wire.MaxHolders {
		return true
	}
	i := slices.IndexFunc(h.others, func(other holder) bool { return other.gone })
	if i >= 0 {
		m.removeHolder(h, h.others[i].id)
	}
	return i >= 0
}

func (m *Machine) removeHolder(h *holding, id peer.ID) {
	known := h.other(id)
	if known == nil {
		return
	}
	known.shared.remove(h)
	known.untold.remove(h)
	h.others = slices.DeleteFunc(h.others, func(other holder) bool { return other.id == id })
	m.markUnsaved(h)
	m.touch(h)
}

// touch has a holding looked at again.
func (m *Machine) touch(h *holding) {
	m.work.ready.add(h)
	m.maybeShort.add(h)
	m.wake()
}

// announce has a change of this peer's own told to the other holders.
func (m *Machine) announce(h *holding) {
	for _, other := range h.others {
		m.tell(other.partner, h)
	}
	m.touch(h)
}

// setMine makes or ends this peer's undertaking to hold a file.
func (m *Machine) setMine(h *holding, mine bool) {
	h.mine = mine
	if mine {
		h.undeleted = false // the copy is wanted again
	}
	m.markUnsaved(h)
	m.announce(h)
}

// acquire makes a holding busy once no other operation is at it, and its take has
// ended if afterTake is set. If op is cancelled first, then gets an error instead.
func (m *Machine) acquire(op *operation, h *holding, afterTake bool, then func(error)) {
	available := func() bool { return !h.busy && (!afterTake || h.take == nil) }
	m.await(noTimeout, func() bool { return op.cancelled || available() }, func() {
		if !op.cancelled {
			h.busy = true
		}
		then(op.err())
	})
}

// free ends an operation's use of a holding.
func (m *Machine) free(h *holding) {
	h.busy = false
	m.touch(h)
}
