package store

import (
	"bytes"
	"errors"
)

// remove releases an entry's blocks. The entry is marked first, so that a
// crash leaves a removal to finish and never a file with holes. It needs
// Store.write.
func (s *Store) remove(e *entry) error {
	// A damaged table of the index can give an outdated count, and a block that
	// another file shares would then be deleted.
	if err := errors.Join(s.db.CheckIfCheap(), s.reconcileIfRebuilt()); err != nil {
		return err
	}
	if was := e.State; was != removing {
		if err := s.update(e, func(r *record) { r.State = removing }); err != nil {
			return err
		}
		if was == whole {
			s.changed(e.Root, false)
		}
	}
	from := memberKey(e.id, nil)
	for from != nil {
		var err error
		from, err = s.releaseBatch(e, from)
		if err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byID, e.id)
	if e.damaged+e.unreadable > 0 {
		s.forgetLost(e)
	}
	return nil
}

// releaseBatch releases the members from a key on, and returns the key of the
// next. After the last it deletes the entry, and returns nil.
func (s *Store) releaseBatch(e *entry, from []byte) (next []byte, err error) {
	c := s.begin()
	defer c.close()
	var members [][]byte
	err = c.txn.Scan(memberKey(e.id, nil), from, func(key, _ []byte) bool {
		if len(members) == batchBlocks {
			next = bytes.Clone(key)
			return false
		}
		members = append(members, bytes.Clone(key))
		return true
	})
	if err != nil {
		return nil, err
	}
	for _, key := range members {
		if err := c.release(key); err != nil {
			return nil, err
		}
	}
	if next == nil {
		c.delete(entryKey(e.id))
	}
	return next, c.commit()
}

// release deletes a member, and its block if that was the last.
func (c *change) release(member []byte) error {
	_, hash := splitMemberKey(member)
	r, err := readRefs(c.txn, hash)
	if err != nil {
		return err
	}
	c.delete(member)
	switch {
	case r.count > 1:
		r.count--
		c.set(refsKey(hash), r.encode())
	case r.count == 1:
		c.delete(refsKey(hash))
		c.dropValue(hash, int(r.size))
		c.charge(r, -1)
		if c.store.isLost(hash) {
			c.delete(lostKey(hash))
		}
	}
	// A count that is missing proves nothing, so its block stays.
	return nil
}
