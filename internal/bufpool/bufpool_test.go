package bufpool

import (
	"testing"

	blocks "github.com/ipfs/go-block-format"
)

// reusable reports whether the pool gives out a buffer. Under the race detector it drops some.
func reusable(release func(*Block)) bool {
	for range 50 {
		b, _ := NewBlock(blocks.NewBlock(nil).Cid(), Get(Bytes))
		release(b)
		if &Get(Bytes)[0] == &b.RawData()[0] {
			return true
		}
	}
	return false
}

func TestABufferIsUsedAgainOnlyAfterItsLastReference(t *testing.T) {
	if reusable(func(b *Block) { Retain(b); Release(b) }) {
		t.Error("a buffer was given out while it was held")
	}
	if !reusable(func(b *Block) { Retain(b); Release(b, b) }) {
		t.Error("a buffer is never used again")
	}
	b, _ := NewBlock(blocks.NewBlock(nil).Cid(), Get(Bytes))
	Release(b)
	if Retain(b) {
		t.Error("a block could be held after its buffer had gone")
	}
}
