package store

import (
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/loan"
)

// Borrow reads a block.
//
// Deprecated: Use [Store.PooledBlock].
func (s *Store) Borrow(c cid.Cid) (*loan.Block, error) {
	b, err := s.PooledBlock(c)
	if err != nil {
		return nil, err
	}
	return &loan.Block{BasicBlock: b.BasicBlock}, nil
}

// Mend stores a lost block again.
//
// Deprecated: Use [Store.RepairBlock].
func (s *Store) Mend(block blocks.Block) error { return s.RepairBlock(block) }
