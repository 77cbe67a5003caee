package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4"
	"github.com/ipfs/go-cid"
)

// Block appends the block c to buf. It fails with [ErrNotFound] or [ErrDamaged].
func (s *Store) Block(c cid.Cid, buf []byte) ([]byte, error) {
	err := s.db.View(func(txn *badger.Txn) error {
		return viewBlock(txn, c, func(data []byte) { buf = append(buf, data...) })
	})
	if errors.Is(err, ErrDamaged) {
		s.log.Warn("a block is damaged on disk", "block", c)
	}
	return buf, err
}

// viewBlock shows use a block that is intact. Badger checks the CRC of a value
// in its log, but answers a mismatch with an empty value and no error; hashing
// the small values catches that, and covers those in the tree as well.
func viewBlock(txn *badger.Txn, c cid.Cid, use func([]byte)) error {
	item, err := txn.Get(blockKey(c.Hash()))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return ErrNotFound
	}
	if err != nil {
		return fmt.Errorf("read block %s: %w", c, err)
	}
	return item.Value(func(data []byte) error {
		if len(data) < inlineBytes {
			if sum, err := c.Prefix().Sum(data); err != nil || !bytes.Equal(sum.Hash(), c.Hash()) {
				return fmt.Errorf("block %s: %w", c, ErrDamaged)
			}
		}
		use(data)
		return nil
	})
}
