package store

import (
	"bytes"
	"context"
	"errors"
	"time"
)

// The kept bytes count each block once, however many kept entries have it.
//
// A member is *counted* if its row says so. A block knows how many of its members
// are, and is part of the total while there is one. A member, its block, its entry
// and the total change in one transaction, so a crash never leaves them at odds.
//
// The members of a kept entry are to be counted, and those of cache are not. A put
// or a copy counts its members as it writes them, which costs no further row. An
// entry that changes sides is *miscounted* until its members have followed: the first
// batch does with the change, and the rest in the background. A store of release 1
// is no special case: all its kept entries are miscounted.

// recountRetry is the pause after a recount has failed, which a full disk causes.
const recountRetry = 10 * time.Second

// countedMember is the value of a member that is counted. Any other is empty.
var countedMember = []byte{1}

// keptBytes needs Store.mu. counted changes only under Store.write too.
type keptBytes struct {
	counted   int64 // the charges of the blocks that have a counted member
	uncounted int64 // of the members of kept entries that are yet to be counted
	summed    int64 // of all members of kept entries, so a shared block several times

	miscounted map[*entry]bool // those that the recount has yet to take up
	wake       chan struct{}
}

// total is the lesser of two upper bounds. The first is exact once no entry is
// miscounted and no put or copy is under way, and the second while no block is shared.
func (k *keptBytes) total() int64 { return min(k.counted+k.uncounted, k.summed) }

// tally adds a record to the totals, or with sign -1 takes it off.
func (k *keptBytes) tally(r record, sign int64) {
	if r.isKept() {
		k.summed += sign * r.Charged
		k.uncounted += sign * (r.Charged - r.Counted)
	}
}

// check has an entry recounted if it needs that.
func (k *keptBytes) check(e *entry) {
	if e.miscounted() {
		k.miscounted[e] = true
		notify(k.wake)
	}
}

// isKept reports whether an entry is finished, and cannot be evicted.
func (r record) isKept() bool {
	durable := r.State == whole && (r.Pinned || r.Copy)
	return durable || r.State == unclaimed
}

// miscounted needs Store.mu.
func (e *entry) miscounted() bool {
	if e.isKept() {
		return e.Counted != e.Charged
	}
	// A removal takes its members off the count as it goes, and a writer may yet have them kept.
	undecided := e.State == removing || e.durable > 0
	return e.Counted != 0 && !undecided
}

// addMember makes e a member of a block that it does not have, and returns the block's
// counts, which the caller stores. The caller also saves e's record afterwards.
func (c *change) addMember(e *entry, hash []byte, r refs) refs {
	c.store.mu.Lock()
	toBeKept := e.isKept() || e.durable > 0
	c.store.mu.Unlock()
	r.count++
	if !toBeKept {
		c.insert(memberKey(e.id, hash), nil)
		return r
	}
	c.insert(memberKey(e.id, hash), countedMember)
	return c.count(e, r)
}

// count returns a block's counts with one more counted member, which is e's.
func (c *change) count(e *entry, r refs) refs {
	if r.kept == 0 {
		c.kept += r.charge()
	}
	r.kept++
	c.counted[e] += r.charge()
	return r
}

// uncount undoes [change.count].
func (c *change) uncount(e *entry, r refs) refs {
	if r.kept == 1 {
		c.kept -= r.charge()
	}
	r.kept = max(r.kept, 1) - 1 // a damaged index may have lost the count
	c.counted[e] -= r.charge()
	return r
}

// recountChanged recounts the first batch of each file that the change has kept
// or no longer kept. That is all of most files, and spares them a second sync.
func (c *change) recountChanged() {
	for e, r := range c.records {
		changesSides := r.State == whole && r.isKept() != e.isKept()
		settled := r.isKept() && r.Counted == r.Charged || !r.isKept() && r.Counted == 0
		if !changesSides || settled {
			continue
		}
		if c.store.db.Fault() != nil {
			return // the journal's reserve is for removals
		}
		c.recount(e, r, nil, batchBlocks)
	}
}

// recount brings at most some members of e, from a key on, into line with its record r. It returns
// how many it has looked at, and the key of the next, or nil after the last. Errors stick.
func (c *change) recount(e *entry, r record, from []byte, most int) (seen int, next []byte) {
	members, next := c.members(e, from, most)
	changed := false
	for _, key := range members {
		_, hash := splitMemberKey(key)
		value, _ := c.txn.Get(key) // the scan does not see what this change has done to it
		isCounted := len(value) > 0
		if value == nil || isCounted == r.isKept() {
			continue
		}
		counts, err := readRefs(c.txn, hash)
		if err != nil || counts.count == 0 {
			continue // a repair of the rows counts it, and no pin must fail for want of that
		}
		if isCounted {
			c.set(key, nil)
			counts = c.uncount(e, counts)
		} else {
			c.set(key, countedMember)
			counts = c.count(e, counts)
		}
		c.set(refsKey(hash), counts.encode())
		changed = true
	}
	// An entry that cannot be set right is not saved, and so is not taken up over and over.
	if changed {
		c.save(e, r)
	}
	return len(members), next
}

// members returns the keys of at most some members of e, from a key on, and
// the key of the next, or nil after the last. An error sticks.
func (c *change) members(e *entry, from []byte, most int) (keys [][]byte, next []byte) {
	_ = c.txn.Scan(memberKey(e.id, nil), from, func(key, _ []byte) bool {
		if len(keys) == most {
			next = bytes.Clone(key)
			return false
		}
		keys = append(keys, bytes.Clone(key))
		return true
	})
	return keys, next
}

// recountPass is a round of the recount, which visits each of its entries once.
type recountPass struct {
	entries []*entry
	from    []byte // the next member of the first
}

// runRecount recounts the entries that are miscounted, until ctx ends.
func (s *Store) runRecount(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.kept.wake:
		}
		pass := s.beginRecount()
		for len(pass.entries) > 0 && ctx.Err() == nil {
			err := s.recountBatch(&pass)
			if err == nil {
				continue
			}
			s.log.Debug("could not count the kept bytes; will try again", "error", err)
			select {
			case <-ctx.Done():
			case <-time.After(recountRetry):
			}
		}
	}
}

func (s *Store) beginRecount() (pass recountPass) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for e := range s.kept.miscounted {
		pass.entries = append(pass.entries, e)
	}
	s.kept.miscounted = map[*entry]bool{}
	return pass
}

// recountBatch advances a pass by one transaction, so that other writers wait no longer
// than for a batch of a put. An entry that changes sides meanwhile is in the next pass too.
func (s *Store) recountBatch(pass *recountPass) error {
	if err := errors.Join(s.db.Fault(), s.awaitDisk()); err != nil {
		return err
	}
	s.write.Lock()
	defer s.write.Unlock()
	c := s.begin()
	defer c.close()
	rest := *pass
	for room := batchBlocks; room > 0 && len(rest.entries) > 0; {
		e := rest.entries[0]
		s.mu.Lock()
		miscounted := e.miscounted()
		s.mu.Unlock()
		var seen int
		var next []byte
		if miscounted {
			seen, next = c.recount(e, e.record, rest.from, room)
		}
		room -= max(seen, 1)
		rest.from = next
		if next == nil {
			rest.entries = rest.entries[1:]
		}
	}
	if err := c.commit(); err != nil {
		return err
	}
	*pass = rest
	return nil
}
