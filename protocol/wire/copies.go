package wire

// CopiesProtocol carries one CopyRequest and its CopyReply on each stream.
const CopiesProtocol = "/peerd/copies/1.0.0"

// Limits on messages about copies.
const (
	MaxCopies           = 16
	MaxHolders          = 48       // in a Holding
	MaxHoldings         = 32       // in a message
	MaxHoldingNames     = 256      // in a Holding
	MaxHoldingNameBytes = 32 << 10 // of those together
	MaxSizeBytes        = 1 << 60
	MaxParts            = 1 << 19 // of one file
	SplitIDBytes        = 16
	MaxLeaseSeconds     = 30 * 24 * 60 * 60
	maxSignatureBytes   = 128
	maxKindBytes        = 16
)

func (m *CopyRequest) valid() bool {
	return validHoldings(m.GetHoldings()) && len(m.GetLocate()) <= MaxIDBytes
}

func (m *CopyReply) valid() bool {
	room := m.GetRoom()
	return validHoldings(m.GetHoldings()) && len(m.GetKind()) <= maxKindBytes &&
		max(room.GetCapacity(), room.GetKept(), room.GetUsed()) <= MaxSizeBytes
}

func validHoldings(list []*Holding) bool {
	for _, h := range list {
		m := h.GetManifest()
		if !validID(m.GetCid()) || !validID(m.GetPublisher()) || m.GetSize() > MaxSizeBytes || m.GetCopies() > MaxCopies ||
			len(m.GetSignature()) > maxSignatureBytes || !validIDs(h.GetHolders(), MaxHolders) || !validIDs(h.GetAbsent(), MaxHolders) {
			return false
		}
		if !h.validSplit() {
			return false
		}
		if !all(h.GetNames(), MaxHoldingNames, func(r *Record) bool { return (&Entry{Record: r}).Valid() }) {
			return false
		}
	}
	return len(list) <= MaxHoldings
}

func (h *Holding) validSplit() bool {
	split, part, share := h.GetManifest().GetSplit(), h.GetPart(), h.GetShare()
	if split == nil {
		return part == nil && share == nil
	}
	validManifest := len(split.GetId()) == SplitIDBytes && split.GetParts() <= MaxParts &&
		split.GetContentSize() <= MaxSizeBytes && split.GetLeaseSeconds() <= MaxLeaseSeconds
	validShare := len(share.GetParts()) <= MaxParts/8 && share.GetSize() <= MaxSizeBytes
	validPart := part == nil || validID(part.GetCid()) && part.GetIndex() < MaxParts &&
		part.GetSize() <= MaxSizeBytes/MaxParts && len(part.GetSignature()) <= maxSignatureBytes
	return validManifest && validShare && validPart
}
