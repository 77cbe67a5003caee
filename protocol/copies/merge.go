package copies

import (
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// heardIn says what kind of message a holding came in. The sender of a request
// learns this peer's holding from the reply, and that of a reply has to be told.
type heardIn bool

const (
	inRequest heardIn = true
	inReply   heardIn = false
)

// hear takes in another peer's holdings, as far as they concern this one.
func (m *Machine) hear(from peer.ID, stamp *wire.Stamp, list []*wire.Holding, in heardIn) error {
	known := m.partners[from]
	latest := known == nil || m.heardFrom(known, stamp)
	for _, theirs := range list {
		h, err := m.adopt(theirs)
		if err != nil {
			m.cfg.Misbehaved(from, err)
			return err
		}
		switch {
		case h == nil:
		case latest:
			m.merge(h, from, theirs, in)
		default:
			m.askAgain(h, from)
		}
	}
	if p := m.partners[from]; p != nil && known == nil {
		// No stamp was kept of a stranger, so a later message may have overtaken this one.
		m.heardFrom(p, stamp)
		for h := range p.shared.values() {
			m.tell(p, h)
		}
	}
	return nil
}

// askAgain follows a message about a holding that a later one has overtaken.
func (m *Machine) askAgain(h *holding, id peer.ID) {
	if h.other(id) == nil && m.follows(h) && !h.ended() {
		m.setHolder(h, id, unasked)
	}
	if other := h.other(id); other != nil {
		m.tell(other.partner, h)
	}
}

// follows reports whether this peer keeps track of who holds a file: as one of the
// holders, or as the publisher.
func (m *Machine) follows(h *holding) bool {
	return h.mine || h.publisher == m.self && !h.withdrawn()
}

// adopt returns this peer's holding of what another has told of, if there is one.
// A publisher that was restored learns of its own files and parts in this way.
func (m *Machine) adopt(told *wire.Holding) (*holding, error) {
	file, err := m.adoptManifest(told.GetManifest())
	if file == nil || told.GetPart() == nil {
		return file, err
	}
	unknown := file.split.parts[told.GetPart().GetIndex()] == nil
	if !unknown || file.publisher != m.self || file.withdrawn() {
		return m.holdingOf(told), nil
	}
	root, err := m.verifyPart(told.GetManifest(), told.GetPart())
	if err != nil {
		return nil, err
	}
	return m.addPart(file, root, told.GetPart()), nil
}

// adoptManifest returns the holding that a manifest belongs to, if there is one, and
// lets a later manifest replace its own.
//
// What this peer has signed since it started is later than anything else in its
// name, whatever the numbers say: it may have been restored under an earlier
// clock. Such a manifest is signed again, above the other.
func (m *Machine) adoptManifest(manifest *wire.Manifest) (*holding, error) {
	root, err := rootOf(manifest.GetCid())
	if err != nil {
		return nil, err
	}
	own := peer.ID(manifest.GetPublisher()) == m.self
	h := m.holdingFor(manifest)
	if h == nil && !own {
		return nil, nil
	}
	if h != nil && !h.overtakenBy(manifest) {
		m.noteOlder(h, manifest)
		return h, nil
	}
	if err := m.verify(manifest); err != nil {
		return nil, err
	}
	if h == nil && m.isVoid(manifest) {
		return m.answerVoid(root, manifest)
	}
	if h == nil { // this peer was restored from its identity alone
		h = m.add(root, manifest)
	}
	h.due = time.Time{}
	if h.resignsLeft > 0 {
		h.resignsLeft--
		err = m.signAgain(h, h.wanted(), manifest.GetSequence())
	} else {
		m.setTerms(h, manifest)
	}
	if err == nil && own && !h.leased() {
		err = m.recall(h)
	}
	if err != nil {
		return nil, err
	}
	return h, nil
}

// recall follows a manifest of this peer's own that it has learnt from another.
func (m *Machine) recall(h *holding) error {
	if !h.withdrawn() && m.isVoid(h.manifest()) {
		return m.reviseVoid(h)
	}
	m.cfg.Recalled(h.root)
	if err := m.alignOwnManifests(h.root); err != nil {
		return err
	}
	m.countOwnPin(h)
	return nil
}

// CountOwnPin makes this peer's pin one of the copies of a file that it publishes whole. It signs nothing.
func (m *Machine) CountOwnPin(root cid.Cid) {
	if h := m.find(root, m.self); h != nil {
		m.countOwnPin(h)
	}
}

// countOwnPin follows a crash or a restore, which may have kept the publisher's pin and lost the record that counts it.
func (m *Machine) countOwnPin(h *holding) {
	ownPin := h.split == nil && m.cfg.Storage.File(h.root).Pinned
	if ownPin && !h.mine && !h.withdrawn() && !m.departing {
		m.setMine(h, true)
	}
}

// alignOwnManifests makes a removal count for every earlier manifest of its file.
// A restored publisher may have removed a file of whose split it had yet to hear.
func (m *Machine) alignOwnManifests(root cid.Cid) error {
	var withdrawnAt uint64
	for _, h := range m.ownManifests(root) {
		if takenBack := h.split != nil && h.split.takenBack; h.withdrawn() && !takenBack {
			withdrawnAt = max(withdrawnAt, h.terms.sequence)
		}
	}
	for _, h := range m.publishedManifests(root) {
		var err error
		switch {
		case h.terms.sequence >= withdrawnAt:
		case h.resignsLeft > 0:
			h.resignsLeft--
			err = m.signAgain(h, h.wanted(), 0)
		default:
			err = m.withdrawAt(h, withdrawnAt)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// withdrawAt withdraws a manifest under the number of another's withdrawal. A higher
// number would overtake the manifests that were signed after that one.
func (m *Machine) withdrawAt(h *holding, sequence uint64) (err error) {
	manifest := h.manifest()
	manifest.Copies, manifest.Sequence = 0, sequence
	manifest.Signature, err = m.cfg.Signer.Sign(signed(manifest))
	if err == nil {
		m.setTerms(h, manifest)
	}
	return err
}

// setTerms gives the holding of a file a later manifest.
func (m *Machine) setTerms(h *holding, manifest *wire.Manifest) {
	replacesOwn := h.publisher == m.self && !h.leased() && h.terms.sequence < manifest.GetSequence()
	if replacesOwn {
		m.cfg.Inventories.Outranked(h.subject(), h.terms.sequence)
	}
	if h.split != nil {
		m.setSplitTerms(h, manifest)
	} else {
		h.terms, h.void = termsOf(manifest), false
	}
	if h.withdrawn() && h.take != nil {
		m.cancelTake(h)
	}
	m.markUnsaved(h)
	m.announce(h)
}

// merge believes a peer about itself, and asks the holders that it names.
func (m *Machine) merge(h *holding, from peer.ID, theirs *wire.Holding, in heardIn) {
	concerned := m.follows(h) || h.withdrawn()
	if !concerned || h.ended() {
		return
	}
	state := theirs.GetState()
	if h.isPart() {
		state = m.mergePart(h, from, theirs)
	}
	behind := theirs.GetManifest().GetSequence() < h.sequence()
	mustTell := behind && in == inReply
	news := false
	switch {
	case h.withdrawn() && !behind:
		if in == inReply { // it has saved the withdrawal, and passes it on by itself
			m.removeHolder(h, from)
		}
		return
	case h.withdrawn():
		news = mustTell && m.setHolder(h, from, state)
	case state == none && from != h.publisher:
		m.removeHolder(h, from)
	case state == unasked && h.isPart():
		m.setHolder(h, from, unasked)
		m.askAgain(h, from)
	case state >= none && state <= damaged:
		news = m.setHolder(h, from, state)
	}
	if news && mustTell { // only then, or a peer that stays behind would be told without end
		m.tell(m.partners[from], h)
	}
	for _, id := range theirs.GetHolders() {
		m.introduce(h, peer.ID(id), false)
	}
	// Those given up on may be alive beyond a partition, with copies of their own.
	for _, id := range theirs.GetAbsent() {
		m.introduce(h, peer.ID(id), true)
	}
}

// introduce has a peer asked about a holding. One that is said to be absent is
// not counted on before it answers.
func (m *Machine) introduce(h *holding, id peer.ID, absent bool) {
	stranger := m.partners[id] == nil
	if h.other(id) != nil || !m.setHolder(h, id, unasked) {
		return
	}
	p := m.partners[id]
	m.tell(p, h)
	if absent && stranger {
		p.awaySince = m.now().Add(-m.settings.RepairAfter)
		p.gone = true
	}
}
