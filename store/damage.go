package store

import (
	"context"
	"errors"
	"maps"
	"slices"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

// A block that fails its check is lost, and the files that have it need repair.
// Nothing of it is deleted: its record and its bytes stay until it is stored
// again, and it is whole again as soon as a check finds it so.

// maxFailedReads bounds the failed reads that wait to be looked into.
const maxFailedReads = 1024

// condition is what a check of a block has found.
type condition int

const (
	unknown condition = iota
	sound
	// damaged bytes are wrong or missing. That is recorded on disk.
	damaged
	// unreadable bytes are behind an error of the system, and may be intact.
	unreadable
)

type lostBlock struct {
	condition condition
	entries   []*entry
}

// count adds the block to an entry's lost ones, or with sign -1 takes it off.
func (b *lostBlock) count(e *entry, sign int) {
	if b.condition == damaged {
		e.damaged += sign
	} else {
		e.unreadable += sign
	}
}

// reportFailedRead has a block checked in the background.
func (s *Store) reportFailedRead(hash []byte) {
	if s.isLost(hash) {
		return
	}
	select {
	case s.failedReads <- hash:
	default: // the next read of it will tell again
	}
}

func (s *Store) checkFailedReads(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case hash := <-s.failedReads:
			hashes := [][]byte{hash}
			for len(s.failedReads) > 0 && len(hashes) < batchBlocks {
				hashes = append(hashes, <-s.failedReads)
			}
			if _, err := s.checkBlocks(hashes); err != nil {
				s.log.Error("could not look into a failed read", "error", err)
			}
		}
	}
}

// examine hashes a stored block. An error says nothing about it.
func (s *Store) examine(rows reader, hash []byte, scratch *[]byte) (c condition, err error) {
	*scratch, err = s.readBlock(rows, hash, (*scratch)[:0])
	switch {
	case errors.Is(err, errUnreadable):
		s.log.Debug("could not read a block", "block", rawCID(hash), "error", err)
		return unreadable, nil
	case errors.Is(err, ErrDamaged), errors.Is(err, ErrNotFound):
		return damaged, nil
	case err != nil:
		return unknown, err
	case !matches(hash, *scratch):
		return damaged, nil
	}
	return sound, nil
}

// checkBlocks looks again, with writers shut out, at up to a batch of blocks: a read
// also fails if its block is removed meanwhile. It returns how many are in each condition.
func (s *Store) checkBlocks(hashes [][]byte) (counts map[condition]int64, err error) {
	s.write.Lock()
	defer s.write.Unlock()
	if err := s.db.CheckIfCheap(); err != nil { // the fault may be the index's
		return nil, err
	}
	counts, news, err := s.recordConditions(hashes)
	if err != nil || len(news) == 0 {
		return counts, err
	}
	for hash := range news {
		s.markSound(hash)
	}
	maps.DeleteFunc(news, func(_ string, c condition) bool { return c == sound })
	return counts, s.markLost(news)
}

// recordConditions also returns the blocks whose condition has changed.
func (s *Store) recordConditions(hashes [][]byte) (counts map[condition]int64, news map[string]condition, err error) {
	c := s.begin()
	defer c.close()
	counts, news = map[condition]int64{}, map[string]condition{}
	var scratch []byte
	var dropped int64
	for _, hash := range hashes {
		r, err := readRefs(c.txn, hash)
		if err != nil {
			return nil, nil, err
		}
		if r.count == 0 || news[string(hash)] != unknown {
			continue
		}
		now, err := s.examine(c.txn, hash, &scratch)
		if err != nil {
			return nil, nil, err
		}
		counts[now]++
		if now == s.conditionOf(hash) {
			continue
		}
		news[string(hash)] = now
		c.delete(lostKey(hash))
		switch now {
		case damaged:
			s.log.Warn("a block is damaged on disk", "block", rawCID(hash))
			c.set(lostKey(hash), nil)
			dropped++
		case unreadable:
			s.log.Warn("a block cannot be read; it is kept, and will be tried again", "block", rawCID(hash))
		default:
			s.log.Info("a block that was lost is whole again", "block", rawCID(hash))
		}
	}
	if err := c.commit(); err != nil {
		return nil, nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropped += dropped
	return counts, news, nil
}

// loadLost takes in the blocks that are recorded as damaged. It needs Store.write.
func (s *Store) loadLost() error {
	hashes := map[string]condition{}
	err := s.scan([]byte{lostPrefix}, nil, func(key, _ []byte) bool {
		if !s.isLost(key[1:]) {
			hashes[string(key[1:])] = damaged
		}
		return true
	})
	if len(s.Lost()) > 0 {
		notify(s.damage)
	}
	return errors.Join(err, s.markLost(hashes))
}

// markLost tells the entries that have these blocks. It needs Store.write.
func (s *Store) markLost(hashes map[string]condition) error {
	if len(hashes) == 0 {
		return nil
	}
	defer notify(s.damage)
	return s.scan([]byte{memberPrefix}, nil, func(key, _ []byte) bool {
		id, hash := splitMemberKey(key)
		condition, isLost := hashes[string(hash)]
		if !isLost {
			return true
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if e := s.byID[id]; e != nil {
			b := s.lost[string(hash)]
			if b == nil {
				b = &lostBlock{condition: condition}
				s.lost[string(hash)] = b
			}
			b.entries = append(b.entries, e)
			b.count(e, +1)
		}
		return true
	})
}

// conditionOf returns what is known of a block.
func (s *Store) conditionOf(hash []byte) condition {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b := s.lost[string(hash)]; b != nil {
		return b.condition
	}
	return sound
}

func (s *Store) isLost(hash []byte) bool { return s.conditionOf(hash) != sound }

// markSound notes that a block is not lost.
func (s *Store) markSound(hash string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b := s.lost[hash]; b != nil {
		for _, e := range b.entries {
			b.count(e, -1)
		}
		delete(s.lost, hash)
	}
}

// forgetLost follows the removal of an entry. It needs mu.
func (s *Store) forgetLost(e *entry) {
	for hash, b := range s.lost {
		b.entries = slices.DeleteFunc(b.entries, func(other *entry) bool { return other == e })
		if len(b.entries) == 0 {
			delete(s.lost, hash)
		}
	}
}

// Damage signals, to one receiver, that there are newly lost blocks.
func (s *Store) Damage() <-chan struct{} { return s.damage }

// Lost lists, for each file that is damaged or has unreadable blocks, the blocks
// to give to [Store.RepairBlock]. If the store no longer knows all blocks of a file, the
// file stays damaged until a [Writer] has committed it again.
func (s *Store) Lost() map[cid.Cid][]cid.Cid {
	s.mu.Lock()
	defer s.mu.Unlock()
	lost := map[cid.Cid][]cid.Cid{}
	for root := range s.incomplete {
		lost[root] = nil
	}
	for hash, b := range s.lost {
		for _, e := range b.entries {
			if e.State == whole {
				lost[e.Root] = append(lost[e.Root], rawCID([]byte(hash)))
			}
		}
	}
	return lost
}

// Recheck reads the lost blocks again, and takes back those that are sound: the
// error may have passed, or their file may have been put back.
func (s *Store) Recheck() error {
	var hashes [][]byte
	s.mu.Lock()
	for hash := range s.lost {
		hashes = append(hashes, []byte(hash))
	}
	s.mu.Unlock()
	for some := range slices.Chunk(hashes, batchBlocks) {
		if _, err := s.checkBlocks(some); err != nil {
			return err
		}
	}
	return nil
}

// RepairBlock stores a lost block again. The caller has verified it.
func (s *Store) RepairBlock(block blocks.Block) error {
	return s.withBatch([]blocks.Block{block}, func(b *batch) error {
		if !s.isLost(block.Cid().Hash()) {
			return nil
		}
		c := s.begin()
		defer c.close()
		if err := c.replaceValue(b, block); err != nil {
			return err
		}
		return c.commitBatch(b)
	})
}
