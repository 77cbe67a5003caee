package copies

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// Share is what this peer has undertaken to hold of a split file.
type Share struct {
	// ContentSize is that of the whole file, which has Of parts.
	ContentSize int64
	Of          int
	// Parts names those that are this peer's.
	Parts []cid.Cid
}

// IsAll reports whether it has every part. The zero value has none.
func (s Share) IsAll() bool { return s.Of > 0 && len(s.Parts) == s.Of }

// shared reports whether a holding is of a split file that stands, and of which parts are here.
func (h *holding) shared() bool { return h.split != nil && h.mine && !h.leased() && !h.withdrawn() }

// ShareOf returns this peer's share of a file, or the largest if several manifests split it.
func (m *Machine) ShareOf(root cid.Cid) (share Share, held bool) {
	for _, h := range m.splits[root] {
		if !h.shared() || h.split.mine <= len(share.Parts) {
			continue
		}
		share = Share{ContentSize: int64(h.split.contentSize), Of: int(h.split.count)}
		for _, part := range h.ownParts() {
			share.Parts = append(share.Parts, part.root)
		}
	}
	return share, len(share.Parts) > 0
}

// FilesWith lists the files for whose sake this peer holds a part.
func (m *Machine) FilesWith(part cid.Cid) (roots []cid.Cid) {
	for _, h := range m.holdings[part] {
		if h.isPart() && h.file.shared() && !slices.Contains(roots, h.file.root) {
			roots = append(roots, h.file.root)
		}
	}
	return roots
}

// Sharers lists the other peers that this one knows to have parts of a file, and that may answer.
func (m *Machine) Sharers(root cid.Cid) (ids []peer.ID) {
	for _, h := range m.splits[root] {
		if !h.withdrawn() {
			ids = append(ids, h.sources()...)
		}
	}
	return ids
}

func (m *Machine) reportShare(h *holding) {
	if !h.leased() {
		m.reportShareOf(h.root)
	}
}

func (m *Machine) reportShareOf(root cid.Cid) {
	i := slices.IndexFunc(m.splits[root], (*holding).shared)
	if i < 0 {
		m.cfg.Shared(root, 0, false)
		return
	}
	m.cfg.Shared(root, m.splits[root][i].size(), true)
}

// readable reports whether a part can be had from this peer.
func (m *Machine) readable(part *holding) bool {
	state := m.state(part)
	return state == whole || state == leaving
}

// describeShare returns nil unless the holding is of a split file of which parts are here.
func (m *Machine) describeShare(h *holding) *wire.Share {
	if !h.shared() {
		return nil
	}
	share := &wire.Share{Parts: make([]byte, (h.split.count+7)/8)}
	for index, part := range h.split.parts {
		if index < h.split.count && m.readable(part) {
			share.Parts[index/8] |= 1 << (index % 8)
			share.Size += part.terms.size
		}
	}
	return share
}

func hasBit(bits []byte, index uint32) bool {
	return int(index/8) < len(bits) && bits[index/8]&(1<<(index%8)) != 0
}

// hasAllParts reports whether every part of a split file can be had from this peer.
func (m *Machine) hasAllParts(h *holding) bool {
	if !h.shared() || h.split.mine < int(h.split.count) {
		return false
	}
	for index := range h.split.count {
		if part := h.split.parts[index]; part == nil || !m.readable(part) {
			return false
		}
	}
	return true
}

// kindOf says how this peer holds all of a file, if it does. All its parts make a copy.
func (m *Machine) kindOf(root cid.Cid) string {
	f := m.cfg.Storage.File(root)
	switch {
	case f.durable() && !f.Damaged:
		return f.Kind
	case slices.ContainsFunc(m.splits[root], m.hasAllParts):
		return kindCopy
	case f.Damaged:
		return ""
	}
	return f.Kind
}
