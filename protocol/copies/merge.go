package copies

import (
	"time"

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
		h, err := m.adopt(theirs.GetManifest())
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
	if h.other(id) == nil && m.follows(h) {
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

// adopt returns the holding that a manifest belongs to, if there is one, and
// lets a later manifest replace its own.
//
// What this peer has signed since it started is later than anything else in its
// name, whatever the numbers say: it may have been restored under an earlier
// clock. Such a manifest is signed again, above the other.
func (m *Machine) adopt(manifest *wire.Manifest) (*holding, error) {
	root, err := rootOf(manifest.GetCid())
	if err != nil {
		return nil, err
	}
	publisher := peer.ID(manifest.GetPublisher())
	h := m.find(root, publisher)
	if h == nil && publisher != m.self {
		return nil, nil
	}
	if h != nil && !h.overtakenBy(manifest) {
		return h, nil
	}
	if err := m.verify(manifest); err != nil {
		return nil, err
	}
	if h == nil { // this peer was restored from its identity alone
		h = m.add(root, manifest)
	}
	if publisher == m.self {
		m.cfg.Recalled(root)
	}
	if h.resignsLeft > 0 {
		h.resignsLeft--
		manifest, err = m.sign(root, h.terms.size, h.wanted(), manifest.GetSequence())
		if err != nil {
			return nil, err
		}
	}
	h.due = time.Time{}
	m.setTerms(h, manifest)
	// A crash or a restore may have kept the publisher's pin and lost the record that counts it.
	ownPin := publisher == m.self && m.cfg.Storage.File(root).Pinned
	if ownPin && !h.mine && !h.withdrawn() && !m.departing {
		m.setMine(h, true)
	}
	return h, nil
}

// setTerms gives a holding a later manifest.
func (m *Machine) setTerms(h *holding, manifest *wire.Manifest) {
	h.terms = termsOf(manifest)
	if h.withdrawn() && h.take != nil {
		m.cancelTake(h)
	}
	m.markUnsaved(h)
	m.announce(h)
}

// merge believes a peer about itself, and asks the holders that it names.
func (m *Machine) merge(h *holding, from peer.ID, theirs *wire.Holding, in heardIn) {
	if !m.follows(h) && !h.withdrawn() {
		return
	}
	state := theirs.GetState()
	behind := theirs.GetManifest().GetSequence() < h.terms.sequence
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
