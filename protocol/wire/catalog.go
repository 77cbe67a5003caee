package wire

import "math"

// Limits on records and catalog messages.
const (
	MaxNameBytes      = 1024
	MaxPathBytes      = 4096 // of an entry inside its folder
	MaxTags           = 32
	MaxTagBytes       = 64
	MaxPrefixBytes    = 32
	MaxSignatureBytes = 128
	MaxEntries        = 256 // in one message
	MaxTitles         = 64  // in one Result
	MaxClaims         = 16  // spans in each list of a roll call's answer
	MaxAbsent         = 32  // peers in one message
)

func (m *Catalog) valid() bool {
	switch b := m.GetBody().(type) {
	case *Catalog_Result:
		return validEntries(b.Result.GetEntries()) && validBound(b.Result.GetNext()) && all(b.Result.GetTitles(), MaxTitles, (*Span).valid) &&
			all(b.Result.GetClaims(), MaxClaims, (*Span).valid) && all(b.Result.GetInUse(), MaxClaims, (*Span).valid) &&
			validIDs(b.Result.GetAbsent(), MaxAbsent)
	case *Catalog_Put:
		return validEntries(b.Put.GetEntries())
	case *Catalog_Sync:
		return b.Sync.GetSpan().valid() && validEntries(b.Sync.GetEntries()) && validIDs(b.Sync.GetAbsent(), MaxAbsent)
	case *Catalog_List:
		return b.List.GetSpan().valid() && b.List.GetLimit() <= MaxEntries && b.List.GetFold() <= MaxKeyBytes
	}
	return true
}

func validEntries(list []*Entry) bool { return all(list, MaxEntries, (*Entry).Valid) }

// Valid reports whether an entry keeps to the limits. It checks no signature.
func (m *Entry) Valid() bool {
	r := m.GetRecord()
	return len(m.GetPrefix()) <= MaxPrefixBytes && r.GetName() != "" && len(r.GetName()) <= MaxNameBytes &&
		validID(r.GetPublisher()) && len(r.GetCid()) <= MaxIDBytes && len(r.GetRoot()) <= MaxIDBytes &&
		len(r.GetPath()) <= MaxPathBytes && r.GetSize() <= math.MaxInt64 && len(r.GetSignature()) <= MaxSignatureBytes &&
		all(r.GetTags(), MaxTags, func(tag string) bool { return len(tag) <= MaxTagBytes })
}

func (m *Span) valid() bool {
	return validKey(m.GetFrom()) && validBound(m.GetTo()) && string(m.GetFrom()) < string(m.GetTo())
}

func validBound(key []byte) bool { return validKey(key) || string(key) == EndKey }
