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

// holding is what this peer knows and does about a whole file, a split file or one
// part of a split file. One that is at rest has no timer, and is in no queue.
type holding struct {
	root      cid.Cid // of the file, or of the part
	publisher peer.ID
	// terms are the manifest's. A part has only a size and a signature of its own.
	terms terms
	// split is set on the holding of a split file. Its parts' holdings point to that with file.
	split *split
	file  *holding
	index uint32 // a part's place in its file
	// others has the other holders as they last described themselves, and the
	// publisher even if it holds nothing. A map would take most of a holding's memory.
	others []holder
	take   *take // set while the file is to be fetched

	// mine is set while this peer has undertaken to hold the file. A holding that
	// is not mine lasts until the others know, as a withdrawal until that is void,
	// and for good as the publisher's.
	mine bool
	// void is set once the publisher has declared the manifest so. It is not saved.
	void bool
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

// owner returns the holding whose manifest governs this one: its file's, or itself.
func (h *holding) owner() *holding {
	if h.isPart() {
		return h.file
	}
	return h
}

func (h *holding) isPart() bool { return h.file != nil }

func (h *holding) sequence() uint64 { return h.owner().terms.sequence }

func (h *holding) wanted() int {
	if h.expired() {
		return 0
	}
	return int(h.owner().terms.copies)
}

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

// find returns the holding of a file that a publisher keeps whole, if any.
func (m *Machine) find(root cid.Cid, publisher peer.ID) *holding {
	for _, h := range m.holdings[root] {
		if h.publisher == publisher && !h.isPart() {
			return h
		}
	}
	return nil
}

// holdingFor returns this peer's holding of a manifest, if any.
func (m *Machine) holdingFor(manifest *wire.Manifest) *holding {
	publisher := peer.ID(manifest.GetPublisher())
	if s := manifest.GetSplit(); s != nil {
		return m.splitsByID[splitKey{string(s.GetId()), publisher}]
	}
	root, _ := rootOf(manifest.GetCid()) // there is none of a malformed one
	return m.find(root, publisher)
}

// holdingOf returns this peer's holding of what a message tells of, if any.
func (m *Machine) holdingOf(told *wire.Holding) *holding {
	h := m.holdingFor(told.GetManifest())
	if h == nil || told.GetPart() == nil {
		return h
	}
	part := h.split.parts[told.GetPart().GetIndex()]
	if part == nil || part.root.KeyString() != string(told.GetPart().GetCid()) {
		return nil
	}
	return part
}

// manifestsOf lists the holdings of all manifests for a file, whole or split.
func (m *Machine) manifestsOf(root cid.Cid) []*holding {
	return slices.Concat(m.holdings[root], m.splits[root])
}

// add makes the holding of a manifest.
func (m *Machine) add(root cid.Cid, manifest *wire.Manifest) *holding {
	publisher := unique.Make(peer.ID(manifest.GetPublisher())).Value() // many holdings share its bytes
	h := &holding{root: root, publisher: publisher, terms: termsOf(manifest)}
	m.all.add(h)
	if manifest.GetSplit() != nil {
		m.addSplit(h, manifest.GetSplit())
	} else {
		m.holdings[root] = append(m.holdings[root], h)
	}
	return h
}

// obsolete reports that nobody needs a holding any more.
func (m *Machine) obsolete(h *holding) bool {
	inUse := h.mine || h.undeleted || len(h.others) > 0 || h.hasParts()
	switch {
	case inUse:
		return false
	case h.expired():
		return true
	case h.isPart(): // its file's holding remembers a withdrawal
		return !m.follows(h)
	}
	return !h.withdrawn() && h.publisher != m.self
}

func (m *Machine) forget(h *holding) {
	if h.split != nil {
		delete(m.splitsByID, h.splitKey())
		removeFrom(m.splits, h)
	} else {
		removeFrom(m.holdings, h)
	}
	if h.isPart() {
		delete(h.file.split.parts, h.index)
		m.touch(h.file)
	}
	m.all.remove(h)
	m.maybeShort.remove(h)
	m.work.postponed.remove(h)
	m.markUnsaved(h)
	m.shrinkMaps()
	if !h.isPart() && !h.leased() && !m.Standing(h.root, h.publisher).Known {
		m.cfg.Forgotten(h.root, h.publisher)
	}
}

func removeFrom(byRoot map[cid.Cid][]*holding, h *holding) {
	byRoot[h.root] = slices.DeleteFunc(byRoot[h.root], func(other *holding) bool { return other == h })
	if len(byRoot[h.root]) == 0 {
		delete(byRoot, h.root)
	}
}

// stored reports whether the store keeps the file for this holding's sake. A copy
// that is there for another publisher counts only once this holding's take has ended,
// since until then the holding may be unsaved, or the copy on its way out.
func (m *Machine) stored(h *holding, f File) bool {
	ownPin := f.Pinned && h.publisher == m.self
	return ownPin || f.Copy && h.take == nil
}

// state is that of this peer's own copy. Of a split file, whole means that it has a share.
func (m *Machine) state(h *holding) wire.CopyState {
	if !h.mine || h.withdrawn() {
		return none
	}
	if h.split != nil {
		return whole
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
	told := &wire.Holding{Manifest: h.manifest(), Part: h.part(), State: m.toldState(h)}
	for _, other := range h.others[:min(len(h.others), wire.MaxHolders)] {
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

// makeRoomForHolder drops a holder that is gone if the list is as long as it may be.
func (m *Machine) makeRoomForHolder(h *holding) bool {
	limit := wire.MaxHolders
	if h.split != nil {
		limit = maxSharers
	}
	if len(h.others) < limit {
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
	changed := h.mine != mine
	h.mine = mine
	if changed && h.isPart() {
		m.shareChanged(h)
	}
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
