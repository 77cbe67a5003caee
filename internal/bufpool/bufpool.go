// Package bufpool is a pool of buffers for large blocks. Making one for
// each block would run the collector a dozen times a GiB, over a heap that
// grows with the store.
//
// A block that is passed to a function is valid only during the call. Whoever keeps
// it longer calls [Retain], and later [Release]. A missing Release only leaves the
// buffer to the collector, and both do nothing to a block that is not from here.
package bufpool

import (
	"sync"
	"sync/atomic"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

// Bytes is the size of a buffer, and of most blocks.
const Bytes = 1 << 20

var buffers = sync.Pool{New: func() any { return new([Bytes]byte) }}

// Get returns size bytes of any content.
func Get(size int) []byte {
	if size != Bytes {
		return make([]byte, size)
	}
	return buffers.Get().(*[Bytes]byte)[:]
}

// Put takes back a buffer that did not become a block.
func Put(buffer []byte) {
	if len(buffer) == Bytes {
		buffers.Put((*[Bytes]byte)(buffer))
	}
}

// Block is a [blocks.Block] that counts the references to it.
type Block struct {
	*blocks.BasicBlock
	refs atomic.Int32
}

// NewBlock takes data, which nobody else may keep, as the block c. The caller has the one reference.
func NewBlock(c cid.Cid, data []byte) (*Block, error) {
	basic, err := blocks.NewBlockWithCid(data, c)
	if err != nil {
		return nil, err
	}
	b := &Block{BasicBlock: basic}
	b.refs.Store(1)
	return b, nil
}

// Retain adds a reference, which keeps a block's bytes as they are. It fails only
// if the last reference has been released already.
func Retain(block blocks.Block) bool {
	b, pooled := block.(*Block)
	if !pooled {
		return true
	}
	for {
		refs := b.refs.Load()
		if refs == 0 {
			return false
		}
		if b.refs.CompareAndSwap(refs, refs+1) {
			return true
		}
	}
}

// Release drops one reference to each block. The last one puts its buffer back.
func Release(list ...blocks.Block) {
	for _, block := range list {
		b, pooled := block.(*Block)
		if !pooled || len(b.RawData()) != Bytes {
			continue
		}
		if b.refs.Add(-1) == 0 {
			Put(b.RawData())
		}
	}
}
