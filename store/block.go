package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
)

// inlineBytes is the size from which a block lies in a file. Smaller ones are
// rows, and so are kept twice: among them are the roots of most files.
const inlineBytes = 1 << 10

// errUnreadable marks a read that the system has refused. The block may be intact.
var errUnreadable = errors.New("cannot be read")

// PooledBlock is [Store.Block] for a caller that will release the block.
func (s *Store) PooledBlock(c cid.Cid) (*bufpool.Block, error) {
	data, err := s.Block(c, nil)
	if err != nil {
		return nil, err
	}
	return bufpool.NewBlock(c, data)
}

// Block appends the block c to buf. It fails with [ErrNotFound] or [ErrDamaged],
// or with another error if the disk cannot be read.
func (s *Store) Block(c cid.Cid, buf []byte) ([]byte, error) {
	read := func() ([]byte, error) {
		view := s.db.View()
		defer view.Close()
		return s.readBlock(view, c.Hash(), buf)
	}
	data, err := read()
	if errors.Is(err, ErrDamaged) { // or it has just been moved
		data, err = read()
	}
	if errors.Is(err, ErrNotFound) && s.missesRoot(c) {
		data, err = read()
	}
	if errors.Is(err, ErrDamaged) || errors.Is(err, errUnreadable) {
		s.reportFailedRead(c.Hash())
		err = fmt.Errorf("block %s: %w", c, err)
	}
	return data, err
}

// missesRoot reports whether a block that was not found is the root of a whole
// file. Damage to the index looks like that, so it also has the index checked.
func (s *Store) missesRoot(c cid.Cid) bool {
	_, held := s.File(c)
	return held && s.db.CheckIfCheap() == nil
}

// readBlock appends a block that is intact.
func (s *Store) readBlock(rows reader, hash, buf []byte) ([]byte, error) {
	raw, err := rows.Get(pointerKey(hash))
	if err != nil {
		return buf, err
	}
	if raw != nil {
		p, valid := decodePointer(raw)
		if !valid {
			return buf, ErrDamaged
		}
		return s.large.read(hash, p, buf)
	}
	data, err := rows.Get(blockKey(hash))
	switch {
	case err != nil:
		return buf, err
	case data == nil:
		return buf, ErrNotFound
	case !matches(hash, data):
		return buf, ErrDamaged
	}
	return append(buf, data...), nil
}

// readCounted is readBlock for a block that is probably absent, which it tells in one look-up.
func (s *Store) readCounted(rows reader, hash, buf []byte) ([]byte, error) {
	r, err := readRefs(rows, hash)
	if err != nil {
		return buf, err
	}
	if r.count == 0 {
		return buf, ErrNotFound
	}
	return s.readBlock(rows, hash, buf)
}

// rawCID names a block by its hash alone, which is all that the store knows it by.
func rawCID(hash []byte) cid.Cid { return cid.NewCidV1(cid.Raw, hash) }

func matches(hash, data []byte) bool {
	sum, err := rawCID(hash).Prefix().Sum(data)
	return err == nil && bytes.Equal(sum.Hash(), hash)
}

// dropValue deletes a block's bytes, and leaves its count alone.
func (c *change) dropValue(hash []byte, size int) {
	if size < inlineBytes {
		c.deadBytes += int64(size)
		c.delete(blockKey(hash))
		return
	}
	raw, _ := c.txn.Get(pointerKey(hash)) // the error sticks
	switch p, valid := decodePointer(raw); {
	case valid && p.packed:
		c.markFragmented(p.serial, int64(size))
	case valid:
		c.trash = append(c.trash, p.name(hash))
	}
	c.delete(pointerKey(hash))
}
