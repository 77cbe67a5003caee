package copies

import (
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// offer is how a copy is offered. [wire.CopyRequest] describes the fields.
type offer struct {
	urgent, overlaps bool
	existing         int
}

func offerIn(request *wire.CopyRequest) offer {
	return offer{urgent: request.GetUrgent(), overlaps: request.GetOverlaps(), existing: int(min(request.GetExisting(), wire.MaxCopies))}
}

// acceptAll answers the offers in a request, if it makes any.
func (m *Machine) acceptAll(from peer.ID, request *wire.CopyRequest) (refusal wire.Refusal, err error) {
	if !request.GetOffer() {
		return 0, nil
	}
	for _, offered := range request.GetHoldings() {
		refusal, err = m.accept(from, offered, offerIn(request))
		if err != nil {
			m.cfg.Misbehaved(from, err)
			return 0, err
		}
	}
	return refusal, nil
}

// accept undertakes to hold a file or a part, or says why not.
func (m *Machine) accept(from peer.ID, offered *wire.Holding, o offer) (wire.Refusal, error) {
	manifest := offered.GetManifest()
	root, size, err := m.verifyOffer(offered)
	if err != nil {
		return 0, err
	}
	h, err := m.adopt(offered)
	if err != nil {
		return 0, err
	}
	file := m.holdingFor(manifest)
	withdrawn := manifest.GetCopies() == 0 || file != nil && file.withdrawn()
	if withdrawn || h != nil && h.mine {
		return 0, nil // the holding in the reply says it all
	}
	if m.isVoid(manifest) { // the inventory has yet to reach the sender
		return wire.Refusal_REFUSAL_BUSY, nil
	}
	if refusal := m.refusal(peer.ID(manifest.GetPublisher()), root, size, o); refusal != 0 {
		return refusal, nil
	}
	if h == nil {
		h = m.addOffered(offered, root)
	}
	if h == nil || h.busy || h.take != nil {
		return wire.Refusal_REFUSAL_BUSY, nil
	}
	m.setMine(h, true)
	m.setHolder(h, from, unasked)
	m.merge(h, from, offered, inRequest)
	for _, followed := range []*holding{h, h.owner()} {
		if followed.other(h.publisher) == nil {
			m.setHolder(followed, h.publisher, none)
			m.announce(followed)
		}
	}
	m.startTake(h, o)
	m.announce(h)
	return 0, nil
}

// verifyOffer returns the CID and the size of what is offered, if its publisher has signed for it.
func (m *Machine) verifyOffer(offered *wire.Holding) (root cid.Cid, size int64, err error) {
	manifest := offered.GetManifest()
	root, err = rootOf(manifest.GetCid())
	if err != nil {
		return cid.Undef, 0, err
	}
	// All parts of a file come with one manifest, which need be checked only once.
	known := m.holdingFor(manifest)
	if known == nil || known.split == nil {
		if err := m.verify(manifest); err != nil {
			return cid.Undef, 0, err
		}
	}
	if manifest.GetSplit() == nil {
		return root, int64(manifest.GetSize()), nil
	}
	root, err = m.verifyPart(manifest, offered.GetPart())
	return root, int64(offered.GetPart().GetSize()), err
}

// addOffered makes the holding for an offer that has been verified. It returns nil
// if the publisher has signed another part for the same place in its file.
func (m *Machine) addOffered(offered *wire.Holding, root cid.Cid) *holding {
	manifest := offered.GetManifest()
	if manifest.GetSplit() == nil {
		return m.add(root, manifest)
	}
	file := m.holdingFor(manifest)
	if file == nil {
		fileRoot, _ := rootOf(manifest.GetCid()) // it has been verified
		file = m.add(fileRoot, manifest)
		m.renewLease(file)
	}
	if file.split.parts[offered.GetPart().GetIndex()] != nil {
		return nil
	}
	return m.addPart(file, root, offered.GetPart())
}

func (m *Machine) refusal(publisher peer.ID, root cid.Cid, size int64, o offer) wire.Refusal {
	takeLimit := maxTakes
	if o.existing == 1 { // a last copy must not wait behind a full queue of others
		takeLimit = 2 * maxTakes
	}
	switch {
	case publisher != m.self && !m.settings.Allowed(publisher):
		return wire.Refusal_REFUSAL_NOT_ALLOWED
	case m.departing || m.takes.all.len() >= takeLimit:
		return wire.Refusal_REFUSAL_BUSY
	case !m.hasRoomFor(root, m.roomNeeded(root, size, o)):
		return wire.Refusal_REFUSAL_NO_ROOM
	case m.failedLately(root):
		return wire.Refusal_REFUSAL_FAILED
	}
	return 0
}

// roomNeeded is what a copy is expected to add to the bytes that are kept. If an offer
// overlaps less than it said, the store refuses the rest, and the take fails.
func (m *Machine) roomNeeded(root cid.Cid, size int64, o offer) int64 {
	if o.overlaps || m.cfg.Storage.File(root).durable() {
		return 0
	}
	return size
}
