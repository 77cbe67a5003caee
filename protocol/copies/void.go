package copies

import (
	"maps"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// Subject is what a series of manifests is about: a whole file, or one split of it.
type Subject struct {
	Root  cid.Cid
	Split string // its ID, or empty
}

// Inventories says which manifests their publishers have declared void, which is what
// lets withdrawals go. A void manifest counts as withdrawn, and is then forgotten.
// docs/internals/inventories.md has the reasoning. No method may call the machine.
type Inventories interface {
	Void(publisher peer.ID, subject Subject, sequence uint64) bool

	// The rest is about this peer's own manifests.

	// Floor returns a number above which none is void, or about to be.
	Floor() uint64
	// Sequence returns the number for a new one, which is above after.
	Sequence(after uint64) uint64
	// Outranked is told of one that a later one has replaced. Its number is 0 if that is not known.
	Outranked(subject Subject, sequence uint64)
	// Kept reports whether every inventory from now on lists a subject, so that its withdrawal has to stay.
	Kept(subject Subject) bool
	// Overlooked reports whether one was signed after the inventory that makes it void.
	Overlooked(sequence uint64) bool
}

// noInventories keeps every withdrawal.
type noInventories struct{ env protocol.Env }

func (noInventories) Void(peer.ID, Subject, uint64) bool { return false }
func (noInventories) Floor() uint64                      { return 0 }
func (noInventories) Outranked(Subject, uint64)          {}
func (noInventories) Kept(Subject) bool                  { return false }
func (noInventories) Overlooked(uint64) bool             { return false }

// Sequence goes by the date, with which a peer that was restored is usually right the first time.
func (n noInventories) Sequence(after uint64) uint64 {
	return max(after+1, uint64(max(n.env.Wall().UnixMilli(), 0)))
}

func (h *holding) subject() Subject {
	if h.split == nil {
		return Subject{Root: h.root}
	}
	return Subject{h.root, h.split.id}
}

// isVoid spares a lease, which runs out by itself, and which no inventory lists.
func (m *Machine) isVoid(manifest *wire.Manifest) bool {
	root, _ := rootOf(manifest.GetCid()) // a malformed one is refused elsewhere
	split := manifest.GetSplit()
	subject := Subject{root, string(split.GetId())}
	return split.GetLeaseSeconds() == 0 && m.cfg.Inventories.Void(peer.ID(manifest.GetPublisher()), subject, manifest.GetSequence())
}

// Subjects lists what this peer asks for copies of.
func (m *Machine) Subjects() (subjects []Subject) {
	for h := range m.all.values() {
		isOwnManifest := h.publisher == m.self && !h.isPart() && !h.leased()
		if isOwnManifest && !h.withdrawn() {
			subjects = append(subjects, h.subject())
		}
	}
	return subjects
}

// Sweep lets go of the holdings whose manifests have become void. It leaves the
// withdrawals of this peer's own files for which stillNeeded is true.
func (m *Machine) Sweep(stillNeeded func(root cid.Cid) bool) {
	for _, h := range m.all.list() {
		exempt := h.isPart() || h.leased() || h.void
		if exempt || !m.cfg.Inventories.Void(h.publisher, h.subject(), h.terms.sequence) {
			continue
		}
		switch {
		case h.publisher != m.self:
			m.makeVoid(h)
		case !h.withdrawn():
			if err := m.reviseVoid(h); err != nil {
				m.cfg.Log.Warn("could not act on a manifest that has become void; the next start will", "cid", h.root, "error", err)
			}
		case m.cfg.Inventories.Kept(h.subject()):
			// The next inventory lists it again, and then only this withdrawal overrules a holder that was away.
		case !stillNeeded(h.root):
			m.makeVoid(h)
		}
	}
}

// makeVoid has a holding released and forgotten. Its other holders need not be told,
// since the inventory reaches them too.
func (m *Machine) makeVoid(h *holding) {
	h.void = true
	if h.split != nil {
		for _, part := range h.partsInOrder() {
			m.endHolding(part)
		}
		m.reportShare(h)
	}
	m.endHolding(h)
}

// reviseVoid acts on a void manifest of this peer's own that asks for copies. The peer
// was then restored from a backup, and has since learnt of a later inventory.
func (m *Machine) reviseVoid(h *holding) error {
	if m.cfg.Inventories.Overlooked(h.terms.sequence) {
		return m.signAgain(h, h.wanted(), m.cfg.Inventories.Floor())
	}
	m.cfg.Recalled(h.root)
	return m.withdrawVoid(h)
}

// withdrawVoid signs a withdrawal in place of one that has been forgotten. Its number
// is as low as can be, so that it yields to a later put of the same file.
func (m *Machine) withdrawVoid(h *holding) error {
	if h.mine && h.split == nil {
		h.undeleted = m.cfg.Storage.File(h.root).Copy
		m.setMine(h, false)
	}
	return m.withdrawAt(h, h.terms.sequence+1)
}

// answerVoid follows a void manifest of this peer's own, of which it has no holding. One
// that asks for copies is withdrawn again, since its holder may be of release 1.
func (m *Machine) answerVoid(root cid.Cid, manifest *wire.Manifest) (*holding, error) {
	if manifest.GetCopies() == 0 {
		return nil, nil
	}
	h := m.add(root, manifest)
	return h, m.withdrawVoid(h)
}

// noteOlder follows a manifest that is no news. If it is this peer's own, and older
// than the latest, it may be one that a restore has made it forget.
func (m *Machine) noteOlder(h *holding, manifest *wire.Manifest) {
	older := manifest.GetSequence() < h.terms.sequence && manifest.GetSplit().GetLeaseSeconds() == 0
	if h.publisher == m.self && older && m.verify(manifest) == nil {
		m.cfg.Inventories.Outranked(h.subject(), manifest.GetSequence())
	}
}

// leastShrunk is the fewest holdings that are worth a new map.
const leastShrunk = 1024

// shrinkMaps gives back the memory of many holdings that have gone, which a map never does.
func (m *Machine) shrinkMaps() {
	left := m.all.len()
	m.mostHoldings = max(m.mostHoldings, left)
	if m.mostHoldings < max(4*left, leastShrunk) {
		return
	}
	m.mostHoldings = left
	m.holdings, m.splits = maps.Collect(maps.All(m.holdings)), maps.Collect(maps.All(m.splits))
	m.splitsByID = maps.Collect(maps.All(m.splitsByID))
}
