package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4"
	"github.com/ipfs/go-cid"

	"peerd/internal/loan"
)

// Borrow is [Store.Block] for a caller that will release the block.
func (s *Store) Borrow(c cid.Cid) (*loan.Block, error) {
	data, err := s.Block(c, nil)
	if err != nil {
		return nil, err
	}
	return loan.NewBlock(c, data)
}

// Block appends the block c to buf. It fails with [ErrNotFound] or [ErrDamaged].
func (s *Store) Block(c cid.Cid, buf []byte) ([]byte, error) {
	read := func() ([]byte, error) {
		txn := s.db.NewTransaction(false)
		defer txn.Discard()
		return s.readBlock(txn, c.Hash(), buf)
	}
	data, err := read()
	if errors.Is(err, ErrDamaged) { // or upkeep has just moved it out of its pack
		data, err = read()
	}
	if errors.Is(err, ErrDamaged) {
		s.suspect(c.Hash())
		err = fmt.Errorf("block %s: %w", c, err)
	}
	return data, err
}

// readBlock appends a block that is intact. Badger checks the CRC of a value in
// its log, but answers a mismatch with an empty value and no error; hashing the
// small values catches that, and covers those in the tree as well.
func (s *Store) readBlock(txn *badger.Txn, hash, buf []byte) ([]byte, error) {
	item, err := txn.Get(blockKey(hash))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return buf, ErrNotFound
	}
	if err != nil {
		return buf, fmt.Errorf("read a block: %w", err)
	}
	if item.UserMeta() == pointerMeta {
		p, ok := pointerOf(item)
		if !ok || p.size > maxBlockBytes {
			return buf, ErrDamaged
		}
		return s.large.read(hash, p, buf)
	}
	err = item.Value(func(data []byte) error {
		if len(data) < inlineBytes && !matches(hash, data) {
			return ErrDamaged
		}
		buf = append(buf, data...)
		return nil
	})
	if err != nil {
		err = ErrDamaged
	}
	return buf, err
}

// rawCID names a block by its hash alone, which is all that the store knows it by.
func rawCID(hash []byte) cid.Cid { return cid.NewCidV1(cid.Raw, hash) }

func matches(hash, data []byte) bool {
	sum, err := rawCID(hash).Prefix().Sum(data)
	return err == nil && bytes.Equal(sum.Hash(), hash)
}

// dropValue deletes a block's bytes, and leaves its count alone.
func (c *change) dropValue(hash []byte, size int) {
	var p pointer
	var outside bool
	if size >= inlineBytes {
		if item, err := c.txn.Get(blockKey(hash)); err == nil {
			p, outside = pointerOf(item)
		}
	}
	switch {
	case p.packed:
		c.thin(p.serial, int64(size))
	case outside:
		c.trash = append(c.trash, c.store.large.path(hash, p))
	case size < largeBytes:
		c.deadBytes += int64(size)
	}
	c.delete(blockKey(hash))
}
