package names

import (
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/inventory"
	"peerd/protocol/copies"
)

// Under a clock that is behind its inventory, a publisher counts on from that. So
// would a run that a restore has made it forget, and one's inventory would then cover
// the other's manifests. Each run therefore first leaps by up to maxManifestLeap.
const (
	maxManifestLeap = uint64(time.Hour / time.Millisecond)
	clockSlack      = uint64(time.Second / time.Millisecond)
)

// ManifestInventories implements [copies.Inventories]. The account of this peer's own
// manifests is kept in the ledger, and goes to disk with its next write.
type ManifestInventories struct{ Service *Service }

// Void reports whether its publisher has declared a manifest void.
func (m *ManifestInventories) Void(publisher peer.ID, subject copies.Subject, sequence uint64) bool {
	inv := m.Service.cfg.Inventories.Of(publisher)
	return inv != nil && inv.Voids(inventory.Manifests, sequence, manifestSubject(subject))
}

// Floor leaves one number free, for the withdrawal of a void manifest.
func (m *ManifestInventories) Floor() uint64 {
	s := m.Service
	return max(s.inventories.manifestFloor, s.ownInventory().Highest(inventory.Manifests)) + 1
}

// Sequence goes by the date, with which a peer that was restored is usually right the first time.
func (m *ManifestInventories) Sequence(after uint64) uint64 {
	s := m.Service
	now := uint64(max(s.cfg.Env.Wall().UnixMilli(), 0))
	if clockBehind := now+clockSlack < m.Floor(); clockBehind && !s.inventories.leapt {
		s.inventories.leapt = true
		s.inventories.manifestFloor = m.Floor() + s.cfg.Env.Rand.Uint64N(maxManifestLeap)
	}
	sequence := max(after+1, m.Floor()+1, now)
	s.ledger.numbers.Note(inventory.Manifests, sequence)
	s.saveSoon()
	return sequence
}

// Outranked counts toward the next inventory.
func (m *ManifestInventories) Outranked(subject copies.Subject, sequence uint64) {
	s := m.Service
	if !s.ledger.numbers.Covers(inventory.Manifests, sequence) {
		// No inventory can make that manifest void, so a withdrawal of its file has to stay.
		s.ledger.unsavedKeeps = append(s.ledger.unsavedKeeps, manifestSubject(subject))
		s.saveSoon()
		return
	}
	s.ledger.superseded++
	s.ledgerChanged()
}

// Kept reports whether a subject has a [keepRow], or is about to. If that cannot be read, it may have.
func (m *ManifestInventories) Kept(subject copies.Subject) bool {
	l, hash := m.Service.ledger, manifestSubject(subject)
	if slices.Contains(l.unsavedKeeps, hash) {
		return true
	}
	row, err := l.Value(keep(hash).Key)
	return row != nil || err != nil
}

// Overlooked is [inventory.Numbers.Overlooked].
func (m *ManifestInventories) Overlooked(sequence uint64) bool {
	s := m.Service
	return s.ledger.numbers.Overlooked(s.ownInventory(), inventory.Manifests, sequence)
}

// RemovedSince reports whether this peer's inventory was signed after some versions
// of a content were put, and does not list that content.
func (s *Service) RemovedSince(root cid.Cid, versions []Version) bool {
	inv := s.ownInventory()
	putSince := func(v Version) bool { return v.sequence > inv.Highest(inventory.Records) }
	return len(versions) > 0 && !slices.ContainsFunc(versions, putSince) && !inv.Lists(fileSubject(root))
}

// reviewUndated has the contents reviewed whose puts a start has finished. No inventory
// covers their manifests, so a forgotten one may be the only sign that they were removed.
func (s *Service) reviewUndated() {
	for _, subject := range s.cfg.Copies.Subjects() {
		if s.cfg.Copies.Standing(subject.Root, s.self).Undated() {
			s.Recalled(subject.Root)
		}
	}
}
