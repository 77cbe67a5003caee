package wire

func (m *Envelope) valid() bool {
	switch b := m.GetBody().(type) {
	case *Envelope_Gossip:
		return b.Gossip.valid()
	case *Envelope_Walkers:
		return b.Walkers.valid()
	case *Envelope_Found:
		return b.Found.GetHolder().valid() && validIDs(b.Found.GetRoute(), MaxTTL)
	case *Envelope_Hit:
		return b.Hit.valid()
	case *Envelope_Refer:
		return validID(b.Refer.GetKey())
	case *Envelope_Offer:
		return b.Offer.valid()
	case *Envelope_Ring:
		return b.Ring.valid()
	case *Envelope_Catalog:
		return b.Catalog.valid()
	case *Envelope_Index:
		return b.Index.valid()
	case *Envelope_Copies:
		return b.Copies.GetRequest().valid() && b.Copies.GetReply().valid()
	case *Envelope_Inventories:
		return b.Inventories.valid()
	}
	return true
}
