package copies

import (
	"maps"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// maxSharers bounds the other peers that the holding of one split file lists.
const maxSharers = 1024

// split is what only the holding of a split file has.
//
// That holding stands for nothing in the store. It is mine while any of its parts is,
// and its other holders are the peers that have any part, the sharers. They pass the
// manifest and the file's names on to each other, once for all parts.
type split struct {
	id          string
	count       uint32 // of its parts; 0 while it is leased
	contentSize uint64
	takenBack   bool // see [Machine.TakeBack]

	// parts has the holdings of the parts that this peer holds, or follows as the publisher.
	parts     map[uint32]*holding
	mine      int // how many of those are mine
	mineBytes int64

	// leaseSeconds is not 0 while the put is under way. Unless a later manifest comes
	// in time, the split then expires: it counts as withdrawn, and is forgotten.
	leaseSeconds uint32
	expiry       alarm
	expired      bool
	// leasedOnDisk is set from the commit until that is saved, since a crash would bring
	// the lease back. untold is set if a peer has asked about a part meanwhile.
	leasedOnDisk, untold bool
	// uploading is set at the publisher until the put ends.
	uploading bool

	// recent lists the peers that this one has offered parts to, the latest first.
	recent []peer.ID
	// search is the last search for unknown sharers; see [Machine.searchOthers].
	search *sharerSearch
}

// splitKey names the manifest of a split file. Its root would not do, since that is
// not known before the put has read all of the file.
type splitKey struct {
	id        string
	publisher peer.ID
}

func (h *holding) splitKey() splitKey { return splitKey{h.split.id, h.publisher} }

// leased reports whether a holding belongs to a put that has not been committed.
func (h *holding) leased() bool {
	s := h.owner().split
	return s != nil && s.leaseSeconds > 0
}

// expired reports whether a holding counts as withdrawn with no withdrawal to pass on:
// its lease has run out, or its manifest is void.
func (h *holding) expired() bool {
	s := h.owner().split
	return h.owner().void || s != nil && s.expired
}

// awaitsRerun reports that a part belongs to another peer's put, which may yet go on or be run again.
func (m *Machine) awaitsRerun(h *holding) bool {
	return h.leased() && !h.withdrawn() && h.publisher != m.self
}

// abandonedHere reports that a part belongs to a put of this peer's own that has ended
// without a commit. The next run has the same input, so no copy is kept here for it.
func (m *Machine) abandonedHere(h *holding) bool {
	return h.leased() && h.publisher == m.self && !h.owner().split.uploading
}

// ended reports that a holding is only waiting to be forgotten, and keeps no list of holders.
func (h *holding) ended() bool { return h.expired() || h.isPart() && h.withdrawn() }

// hasParts reports whether a holding is of a split file, and any of its parts has yet to be forgotten.
func (h *holding) hasParts() bool { return h.split != nil && len(h.split.parts) > 0 }

// partsInOrder lists the holdings of a split file's parts by their index.
func (h *holding) partsInOrder() []*holding {
	parts := make([]*holding, 0, len(h.split.parts))
	for _, index := range slices.Sorted(maps.Keys(h.split.parts)) {
		parts = append(parts, h.split.parts[index])
	}
	return parts
}

// ownParts lists those of them that are mine.
func (h *holding) ownParts() []*holding {
	return slices.DeleteFunc(h.partsInOrder(), func(part *holding) bool { return !part.mine })
}

func (m *Machine) addSplit(h *holding, told *wire.Split) {
	h.split = &split{
		id: string(told.GetId()), count: told.GetParts(), contentSize: told.GetContentSize(), leaseSeconds: told.GetLeaseSeconds(),
		takenBack: told.GetTakenBack(), parts: map[uint32]*holding{},
	}
	h.split.expiry.ring = func() { m.expire(h) }
	m.splitsByID[h.splitKey()] = h
	m.splits[h.root] = append(m.splits[h.root], h)
}

func (m *Machine) addPart(file *holding, root cid.Cid, told *wire.Part) *holding {
	h := &holding{
		root: root, publisher: file.publisher, file: file, index: told.GetIndex(),
		terms: terms{size: told.GetSize(), signature: string(told.GetSignature())},
	}
	file.split.parts[h.index] = h
	m.holdings[root] = append(m.holdings[root], h)
	m.all.add(h)
	return h
}

// replaceSplitTerms takes in a later manifest, which may be the first to name the file's root.
func (m *Machine) replaceSplitTerms(h *holding, manifest *wire.Manifest) {
	s, told := h.split, manifest.GetSplit()
	h.terms = termsOf(manifest)
	s.count, s.contentSize, s.leaseSeconds = told.GetParts(), told.GetContentSize(), told.GetLeaseSeconds()
	s.takenBack = told.GetTakenBack()
	s.expired, h.void = false, false
	if root, err := rootOf(manifest.GetCid()); err == nil && root != h.root {
		removeFrom(m.splits, h)
		h.root = root
		m.splits[root] = append(m.splits[root], h)
	}
}

// setSplitTerms gives a split file a later manifest, and has its parts follow that.
func (m *Machine) setSplitTerms(h *holding, manifest *wire.Manifest) {
	before, wanted, leased := h.root, h.wanted(), h.leased()
	m.replaceSplitTerms(h, manifest)
	if leased && !h.leased() {
		h.split.leasedOnDisk = true
	}
	m.renewLease(h)
	if !leased && before != h.root {
		m.reportShareOf(before)
	}
	m.reportShare(h)
	for _, part := range h.partsInOrder() {
		// Every holder of a part must hear, also one whose own word has yet to arrive.
		for _, other := range part.others {
			if h.other(other.id) == nil {
				m.setHolder(h, other.id, unasked)
			}
		}
		if h.withdrawn() {
			m.endHolding(part)
		} else if h.wanted() != wanted || h.leased() != leased {
			part.due = time.Time{}
			m.touch(part)
		}
	}
}

// toldState is the state of this peer's own copy as others may count on it. A part is
// not whole for them while a crash would put it under its lease again.
func (m *Machine) toldState(h *holding) wire.CopyState {
	state := m.state(h)
	if state == whole && h.isPart() && h.file.split.leasedOnDisk {
		h.file.split.untold = true
		return taking
	}
	return state
}

// commitSaved follows the first write of a split file's manifest after its lease.
func (m *Machine) commitSaved(h *holding) {
	if h.split.untold {
		for _, part := range h.ownParts() {
			m.announce(part)
		}
	}
	h.split.leasedOnDisk, h.split.untold = false, false
}

// endHolding has a part of a file that is withdrawn, or a holding that is void, released, and then forgotten.
func (m *Machine) endHolding(h *holding) {
	if h.take != nil {
		m.cancelTake(h)
	}
	m.removeAllHolders(h)
	h.due = time.Time{}
	m.touch(h)
}

func (m *Machine) removeAllHolders(h *holding) {
	for len(h.others) > 0 {
		m.removeHolder(h, h.others[0].id)
	}
}

// renewLease starts the time of a split that is leased anew. It goes by this peer's
// own clock, so no two clocks need agree.
func (m *Machine) renewLease(h *holding) {
	if h.leased() {
		m.setAlarm(&h.split.expiry, m.now().Add(time.Duration(h.split.leaseSeconds)*time.Second))
	}
}

func (m *Machine) expire(h *holding) {
	if !h.leased() || !m.all.has(h) {
		return
	}
	if h.mine && !h.withdrawn() {
		m.cfg.Log.Info("deleting the parts of a put that was not finished", "publisher", h.publisher, "parts", h.split.mine)
	}
	h.split.expired = true
	for _, part := range h.partsInOrder() {
		m.endHolding(part)
	}
	m.removeAllHolders(h)
	m.touch(h)
}

// shareChanged follows a part that has become mine, or is so no longer.
func (m *Machine) shareChanged(part *holding) {
	file := part.file
	file.split.countMine(part)
	if hasShare := file.split.mine > 0; hasShare != file.mine {
		m.setMine(file, hasShare)
		m.reportShare(file)
	}
}

// countMine follows a change of whether a part is mine.
func (s *split) countMine(part *holding) {
	if part.mine {
		s.mine, s.mineBytes = s.mine+1, s.mineBytes+part.size()
	} else {
		s.mine, s.mineBytes = s.mine-1, s.mineBytes-part.size()
	}
}

// mergePart notes that a peer which holds a part is a sharer of its file, and returns
// the state that its copy counts as.
func (m *Machine) mergePart(h *holding, from peer.ID, theirs *wire.Holding) wire.CopyState {
	state := theirs.GetState()
	if state == none {
		return none
	}
	m.introduce(h.file, from, false)
	// A copy under a lease will be deleted, unless its holder hears of the commit.
	if underLease := theirs.GetManifest().GetSplit().GetLeaseSeconds() > 0; underLease && !h.leased() {
		return unasked
	}
	return state
}

// searchAgainAfter is how long one search for a file's sharers serves all its parts.
const searchAgainAfter = 30 * time.Second

type sharerSearch struct {
	began time.Time
	ended bool
}

// searchOthers looks for holders of a file or a part that this peer does not know of.
func (m *Machine) searchOthers(h *holding, done func()) {
	if !h.isPart() {
		m.Locate(h.root, func([]Holder) { done() })
		return
	}
	s := h.file.split
	if s.search == nil || s.search.ended && m.now().Sub(s.search.began) > searchAgainAfter {
		begun := &sharerSearch{began: m.now()}
		s.search = begun
		m.Locate(h.file.root, func([]Holder) { begun.ended = true })
	}
	search := s.search
	m.await(noTimeout, func() bool { return search.ended }, done)
}

// mergeShare has a peer asked about the parts here that it has too, by its reply to a locate.
func (m *Machine) mergeShare(from peer.ID, theirs *wire.Holding) {
	file := m.holdingFor(theirs.GetManifest())
	if file == nil || theirs.GetShare() == nil || file.withdrawn() {
		return
	}
	for _, part := range file.partsInOrder() {
		if m.follows(part) && hasBit(theirs.GetShare().GetParts(), part.index) {
			m.introduce(part, from, false)
		}
	}
}
