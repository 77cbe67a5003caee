package content

import (
	"maps"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"

	"peerd/node/internal/metrics"
	"peerd/protocol"
	"peerd/protocol/find"
	"peerd/protocol/wire"
	"peerd/store"
	"peerd/store/dag"
)

// Inventory tells the DHT, gossip and the walkers what the store holds: whole files,
// and split files of which it has any part. It is safe for concurrent use.
type Inventory struct {
	store   *store.Store
	metrics *metrics.Metrics

	mu sync.Mutex
	// shared has the split files, each with the size of all its blocks.
	shared map[cid.Cid]int64
}

// NewInventory returns the inventory of a store.
func NewInventory(s *store.Store, m *metrics.Metrics) *Inventory {
	return &Inventory{store: s, metrics: m, shared: map[cid.Cid]int64{}}
}

// setShared reports whether the news changes anything.
func (in *Inventory) setShared(root cid.Cid, size int64, held bool) (changed bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	_, was := in.shared[root]
	if held {
		in.shared[root] = size
	} else {
		delete(in.shared, root)
	}
	return was != held
}

func (in *Inventory) sharedSize(root cid.Cid) (size int64, shared bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	size, shared = in.shared[root]
	return size, shared
}

// Shared lists the split files of which this peer has parts, in no order.
func (in *Inventory) Shared() []cid.Cid {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Collect(maps.Keys(in.shared))
}

// SharedOnly lists those of them that the store does not hold whole as well.
func (in *Inventory) SharedOnly() []cid.Cid {
	return slices.DeleteFunc(in.Shared(), func(root cid.Cid) bool {
		_, held := in.store.File(root)
		return held
	})
}

// Roots lists all files that are to be found here, in no order.
func (in *Inventory) Roots() []cid.Cid { return append(in.store.Roots(), in.SharedOnly()...) }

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
func (in *Inventory) SmallReplica(root cid.Cid) bool {
	file, _ := in.store.File(root) // the zero value is no cache
	return file.Kind == store.Cache && file.DAGSize < find.ManySourcesFrom
}

// Load implements [gossip.Store].
func (in *Inventory) Load() float64 { return in.store.Load() }

// Keys implements [gossip.Store].
func (in *Inventory) Keys() (keys []protocol.Key) {
	for _, root := range in.Roots() {
		keys = append(keys, keyOf(root))
	}
	return keys
}

// Holds implements [walk.Store].
func (in *Inventory) Holds(key protocol.Key) bool { return in.Provides(rootOf(key)) }

// Provides reports whether every block of a file can be had here, or some of its parts.
func (in *Inventory) Provides(root cid.Cid) bool {
	file, held := in.store.File(root)
	_, shared := in.sharedSize(root)
	return held && intact(file) || shared
}

func intact(file store.File) bool { return !file.Damaged && !file.Unreadable }

// Read implements [walk.Store], as disk work.
func (in *Inventory) Read(key protocol.Key) (size int64, content []byte, ok bool) {
	root := rootOf(key)
	size, ok = in.sharedSize(root)
	if file, held := in.store.File(root); held && intact(file) {
		size, ok = file.DAGSize, true
	}
	if !ok {
		return 0, nil, false
	}
	in.store.Touch(root)
	in.metrics.ReadsServed.Inc()
	if size <= wire.MaxInlineBytes {
		if data, err := in.store.Block(root, []byte{}); err == nil && int64(len(data)) == size {
			content = data
			in.metrics.TransferBytes.WithLabelValues("sent").Add(float64(len(data)))
		}
	}
	return size, content, true
}
