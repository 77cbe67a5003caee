// Package loan lets the buffers of large blocks be used again. Making one for
// each block would run the collector a dozen times a GiB, over a heap that
// grows with the store.
//
// A block that is passed to a function is only lent for the call. Whoever keeps
// it longer calls [Hold], and later [Release]. A missing Release only leaves the
// buffer to the collector, and both do nothing to a block that is not from here.
package loan

import (
	"sync"
	"sync/atomic"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

// Bytes is the size of a buffer, and of most blocks.
const Bytes = 1 << 20

var buffers = sync.Pool{New: func() any { return new([Bytes]byte) }}

// Buffer returns size bytes of any content.
func Buffer(size int) []byte {
	if size != Bytes {
		return make([]byte, size)
	}
	return buffers.Get().(*[Bytes]byte)[:]
}

// Return takes back a buffer that did not become a block.
func Return(buffer []byte) {
	if len(buffer) == Bytes {
		buffers.Put((*[Bytes]byte)(buffer))
	}
}

// Block is a [blocks.Block] that counts its holders.
type Block struct {
	*blocks.BasicBlock
	holders atomic.Int32
}

// NewBlock takes data, which nobody else may keep, as the block c. The caller holds the result.
func NewBlock(c cid.Cid, data []byte) (*Block, error) {
	basic, err := blocks.NewBlockWithCid(data, c)
	if err != nil {
		return nil, err
	}
	b := &Block{BasicBlock: basic}
	b.holders.Store(1)
	return b, nil
}

// Hold keeps a block's bytes as they are. It fails only if the block was not
// lent to the caller, and its last holder has let it go.
func Hold(block blocks.Block) bool {
	b, lent := block.(*Block)
	for lent {
		if n := b.holders.Load(); n == 0 || b.holders.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
	return true
}

// Release ends one hold on each block.
func Release(list ...blocks.Block) {
	for _, block := range list {
		if b, lent := block.(*Block); lent && len(b.RawData()) == Bytes && b.holders.Add(-1) == 0 {
			Return(b.RawData())
		}
	}
}
