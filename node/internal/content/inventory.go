package content

import (
	"github.com/ipfs/go-cid"

	"peerd/node/internal/metrics"
	"peerd/protocol"
	"peerd/protocol/find"
	"peerd/protocol/wire"
	"peerd/store"
	"peerd/store/dag"
)

// Inventory tells the DHT, gossip and the walkers what the store holds. It is
// safe for concurrent use.
type Inventory struct {
	store   *store.Store
	metrics *metrics.Metrics
}

// NewInventory returns the inventory of a store.
func NewInventory(s *store.Store, m *metrics.Metrics) Inventory { return Inventory{s, m} }

func keyOf(root cid.Cid) protocol.Key { return protocol.Key(root.KeyString()) }

// rootOf returns an undefined CID for a key that cannot name a file.
func rootOf(key protocol.Key) cid.Cid {
	root, err := cid.Cast([]byte(key))
	isV1 := err == nil && root.Version() == 1
	if !isV1 || dag.Check(root) != nil {
		return cid.Undef
	}
	return root
}

// SmallReplica reports whether a file is only cache here, and too small for a
// download to ask the DHT for more sources.
func (in Inventory) SmallReplica(root cid.Cid) bool {
	file, _ := in.store.File(root) // the zero value is no cache
	return file.Kind == store.Cache && file.DAGSize < find.ManySourcesFrom
}

// Load implements [gossip.Store].
func (in Inventory) Load() float64 { return in.store.Load() }

// Keys implements [gossip.Store].
func (in Inventory) Keys() (keys []protocol.Key) {
	for _, root := range in.store.Roots() {
		keys = append(keys, keyOf(root))
	}
	return keys
}

// Holds implements [walk.Store].
func (in Inventory) Holds(key protocol.Key) bool { return in.Provides(rootOf(key)) }

// Provides reports whether every block of a file can be had here.
func (in Inventory) Provides(root cid.Cid) bool {
	file, held := in.store.File(root)
	return held && intact(file)
}

func intact(file store.File) bool { return !file.Damaged && !file.Unreadable }

// Read implements [walk.Store], as disk work.
func (in Inventory) Read(key protocol.Key) (size int64, content []byte, ok bool) {
	file, held := in.store.File(rootOf(key))
	if !held || !intact(file) {
		return 0, nil, false
	}
	in.store.Touch(file.Root)
	in.metrics.ReadsServed.Inc()
	if file.DAGSize <= wire.MaxInlineBytes {
		if data, err := in.store.Block(file.Root, []byte{}); err == nil && int64(len(data)) == file.DAGSize {
			content = data
			in.metrics.TransferBytes.WithLabelValues("sent").Add(float64(len(data)))
		}
	}
	return file.DAGSize, content, true
}
