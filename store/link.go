package store

import (
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
)

// Link adds blocks that the store has for the sake of another file, without reading
// them. They take no more room. It fails with [ErrNotFound] if one is absent or lost.
func (w *Writer) Link(list []cid.Cid) error {
	for some := range slices.Chunk(list, batchBlocks) {
		if err := w.linkBatch(some); err != nil {
			return err
		}
	}
	return nil
}

func (w *Writer) linkBatch(list []cid.Cid) error {
	s, e := w.store, w.entry
	s.write.Lock()
	defer s.write.Unlock()
	if e.State == removing {
		return errEvicted
	}
	c := s.begin()
	defer c.close()
	r := e.record
	for _, block := range list {
		hash := block.Hash()
		counts, err := readRefs(c.txn, hash)
		if err != nil {
			return err
		}
		if counts.count == 0 || s.isLost(hash) {
			return fmt.Errorf("block %s: %w", block, ErrNotFound)
		}
		charged, err := c.shareBlock(e, hash, counts)
		if err != nil {
			return err
		}
		r.Charged += charged
	}
	c.save(e, r)
	return c.commit()
}
