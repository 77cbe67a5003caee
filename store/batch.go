package store

import (
	"errors"
	"fmt"

	blocks "github.com/ipfs/go-block-format"
)

var errEvicted = fmt.Errorf("%w: the download's room was taken by a file that must be kept", ErrNoSpace)

// writeBatch stores blocks in one transaction, evicting first if it must.
func (w *Writer) writeBatch(batch []blocks.Block) error {
	s := w.store
	if err := s.awaitDisk(); err != nil {
		return err
	}
	s.write.Lock()
	defer s.write.Unlock()
	for {
		need, err := w.tryBatch(batch)
		if err != nil || need == 0 {
			return err
		}
		// Eviction may take blocks that the batch shares, so it is planned again.
		fits := false
		if !w.spareCache {
			if fits, err = s.makeRoom(need, w.kind != Cache); err != nil {
				return err
			}
		}
		if !fits {
			s.mu.Lock()
			defer s.mu.Unlock()
			return s.errFull()
		}
	}
}

// tryBatch commits the batch, or returns the bytes that it needs and lacks
// room for.
func (w *Writer) tryBatch(batch []blocks.Block) (need int64, err error) {
	s, e := w.store, w.entry
	if e.State == removing {
		return 0, errEvicted
	}
	c := s.begin()
	defer c.txn.Discard()
	r := e.record
	for _, b := range batch {
		charged, err := c.addBlock(e, b)
		if err != nil {
			return 0, err
		}
		r.Charged += charged
	}
	if c.treeBytes == 0 {
		return 0, nil
	}
	if u := s.Usage(); c.used > 0 && u.Used+c.used > u.Capacity {
		return c.used, nil
	}
	kept := r.Charged - e.Charged
	c.save(e, r)
	if err := c.commit(); err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kept = min(kept, w.promised)
	w.promised -= kept
	s.promised -= kept
	return 0, nil
}

// addBlock makes b a member of e, and returns its charge if it was none before.
func (c *change) addBlock(e *entry, b blocks.Block) (int64, error) {
	hash := b.Cid().Hash()
	r, err := readRefs(c.txn, hash)
	if err != nil {
		return 0, err
	}
	if r.count == 0 {
		r.size = uint32(len(b.RawData()))
		c.used += r.charge()
		c.set(blockKey(hash), b.RawData())
	} else {
		err := viewBlock(c.txn, b.Cid(), func([]byte) {})
		if errors.Is(err, ErrDamaged) || errors.Is(err, ErrNotFound) {
			c.set(blockKey(hash), b.RawData())
		} else if err != nil {
			return 0, err
		}
		if member, err := has(c.txn, memberKey(e.id, hash)); member || err != nil {
			return 0, err
		}
	}
	r.count++
	c.set(refsKey(hash), r.encode())
	c.set(memberKey(e.id, hash), nil)
	return r.charge(), nil
}
