package store

import "errors"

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
	members, next := c.members(e, from, batchBlocks)
	for _, key := range members {
		if err := c.release(e, key); err != nil {
			return nil, err
		}
	}
	if next == nil {
		c.delete(entryKey(e.id))
	}
	return next, c.commit()
}

// release deletes a member of e, and its block if that was the last.
func (c *change) release(e *entry, member []byte) error {
	_, hash := splitMemberKey(member)
	r, err := readRefs(c.txn, hash)
	if err != nil {
		return err
	}
	value, _ := c.txn.Get(member) // the error sticks
	if isCounted := len(value) > 0; isCounted {
		r = c.uncount(e, r)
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
