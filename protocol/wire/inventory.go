package wire

// Limits on inventories and their messages.
const (
	MaxInventoryBytes      = 4 << 20
	MaxInventoryChunkBytes = 64 << 10
	MaxInventoryHeads      = 256 // in one reply
)

func (m *Inventories) valid() bool {
	switch b := m.GetBody().(type) {
	case *Inventories_ListAfter:
		return len(b.ListAfter) <= MaxIDBytes
	case *Inventories_Read:
		return b.Read.GetHead().valid()
	case *Inventories_Reply:
		return len(b.Reply.GetChunk()) <= MaxInventoryChunkBytes && all(b.Reply.GetHeads(), MaxInventoryHeads, (*InventoryHead).valid)
	}
	return true
}

func (m *InventoryHead) valid() bool {
	return validID(m.GetPublisher()) && m.GetSize() <= MaxInventoryBytes
}
