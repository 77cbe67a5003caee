package store

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/dgraph-io/badger/v4"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

// A block that fails its check is lost: its bytes are dropped, while its count
// and its charge stay. The files that have it are damaged until it is stored again.

// maxSuspects bounds the failed reads that wait to be looked into.
const maxSuspects = 1024

func (s *Store) suspect(hash []byte) {
	select {
	case s.suspects <- hash:
	default: // the next read of it will tell again
	}
}

func (s *Store) runSuspects(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case hash := <-s.suspects:
			hashes := [][]byte{hash}
			for len(s.suspects) > 0 && len(hashes) < batchBlocks {
				hashes = append(hashes, <-s.suspects)
			}
			if _, err := s.condemn(hashes); err != nil {
				s.log.Error("could not drop a damaged block", "error", err)
			}
		}
	}
}

// sound hashes a stored block. An error is no judgement on it.
func (s *Store) sound(txn *badger.Txn, hash []byte, scratch *[]byte) (ok bool, err error) {
	*scratch, err = s.readBlock(txn, hash, (*scratch)[:0])
	if errors.Is(err, ErrDamaged) || errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil && matches(hash, *scratch), err
}

// condemn looks again, with writers shut out, at up to a batch of blocks: a
// read also fails if its block is removed meanwhile. It returns how many are lost.
func (s *Store) condemn(hashes [][]byte) (lost int, err error) {
	s.write.Lock()
	defer s.write.Unlock()
	c := s.begin()
	defer c.txn.Discard()
	fresh := map[string]bool{}
	var scratch []byte
	for _, hash := range hashes {
		r, err := readRefs(c.txn, hash)
		if err != nil {
			return 0, err
		}
		if ok, err := s.sound(c.txn, hash, &scratch); err != nil {
			return 0, err
		} else if ok || r.count == 0 {
			continue
		}
		if lost++; !s.isLost(hash) && !fresh[string(hash)] {
			s.log.Warn("dropped a block that is damaged on disk", "block", rawCID(hash))
			fresh[string(hash)] = true
			c.dropValue(hash, int(r.size))
			c.set(lostKey(hash), nil)
		}
	}
	if len(fresh) == 0 {
		return lost, nil
	}
	if err := c.commit(); err != nil {
		return lost, err
	}
	s.markLost(fresh)
	s.mu.Lock()
	s.dropped += int64(len(fresh))
	s.mu.Unlock()
	nudge(s.damage)
	return lost, nil
}

// loadLost finds the blocks that earlier runs lost.
func (s *Store) loadLost() {
	hashes := map[string]bool{}
	s.scanKeys([]byte{lostPrefix}, nil, func(key []byte) bool {
		hashes[string(key[1:])] = true
		return true
	})
	if len(hashes) > 0 {
		s.markLost(hashes)
		nudge(s.damage)
	}
}

// markLost tells the entries that have these blocks. It needs Store.write.
func (s *Store) markLost(hashes map[string]bool) {
	s.scanKeys([]byte{memberPrefix}, nil, func(key []byte) bool {
		if id, hash := splitMemberKey(key); hashes[string(hash)] {
			s.mu.Lock()
			defer s.mu.Unlock()
			if e := s.byID[id]; e != nil {
				e.lost++
				s.lost[string(hash)] = append(s.lost[string(hash)], e)
			}
		}
		return true
	})
}

func (s *Store) isLost(hash []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lost[string(hash)] != nil
}

// found notes that a block is stored.
func (s *Store) found(hash string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.lost[hash] {
		e.lost--
	}
	delete(s.lost, hash)
}

// forgetLost follows the removal of an entry. It needs mu.
func (s *Store) forgetLost(e *entry) {
	for hash, entries := range s.lost {
		if s.lost[hash] = slices.DeleteFunc(entries, func(other *entry) bool { return other == e }); len(s.lost[hash]) == 0 {
			delete(s.lost, hash)
		}
	}
}

// Damage signals, to one receiver, that there are newly lost blocks.
func (s *Store) Damage() <-chan struct{} { return s.damage }

// Lost lists, for each damaged file, the blocks to give to [Store.Mend].
func (s *Store) Lost() map[cid.Cid][]cid.Cid {
	s.mu.Lock()
	defer s.mu.Unlock()
	lost := map[cid.Cid][]cid.Cid{}
	for hash, entries := range s.lost {
		for _, e := range entries {
			if e.State == whole {
				lost[e.Root] = append(lost[e.Root], rawCID([]byte(hash)))
			}
		}
	}
	return lost
}

// Mend stores a lost block again. The caller has verified it.
func (s *Store) Mend(block blocks.Block) error {
	return s.withBatch([]blocks.Block{block}, func(b *batch) error {
		if !s.isLost(block.Cid().Hash()) {
			return nil
		}
		c := s.begin()
		defer c.txn.Discard()
		if err := c.replaceValue(b, block); err != nil {
			return err
		}
		return c.commitBatch(b)
	})
}

// Verified counts what [Store.Verify] looked at.
type Verified struct {
	Blocks, Bytes int64
	// Lost blocks were damaged or missing, now or before.
	Lost int64
}

// Verify hashes the blocks whose digests begin with a number from first to
// last, and drops those that are damaged. progress may be nil.
func (s *Store) Verify(ctx context.Context, first, last uint32, progress func(Verified)) (v Verified, err error) {
	from, to := digestKey(first), digestKey(last)
	var scratch []byte
	for more := true; more; {
		// A snapshot for each batch, since one that lasts keeps dead data on disk.
		var hashes, failed [][]byte
		s.scanKeys([]byte{refsPrefix}, from, func(key []byte) bool {
			if bytes.Compare(key[:min(len(key), len(to))], to) > 0 {
				return false
			}
			hashes = append(hashes, bytes.Clone(key[1:]))
			return len(hashes) < batchBlocks
		})
		for _, hash := range hashes {
			var ok bool
			if err := s.db.View(func(txn *badger.Txn) (err error) {
				ok, err = s.sound(txn, hash, &scratch)
				return errors.Join(err, ctx.Err())
			}); err != nil {
				return v, err
			}
			if v.Blocks, v.Bytes = v.Blocks+1, v.Bytes+int64(len(scratch)); !ok {
				failed = append(failed, hash)
			}
			if from = append(refsKey(hash), 0); progress != nil {
				progress(v)
			}
		}
		if more = len(hashes) == batchBlocks; len(failed) > 0 {
			lost, err := s.condemn(failed)
			if v.Lost += int64(lost); err != nil {
				return v, err
			}
		}
	}
	return v, nil
}

func digestKey(n uint32) []byte {
	return []byte{refsPrefix, multihash.SHA2_256, 32, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}
}

// scanKeys shows visit the keys with a prefix, from a key on, while it returns true.
func (s *Store) scanKeys(prefix, from []byte, visit func(key []byte) bool) {
	txn := s.db.NewTransaction(false)
	defer txn.Discard()
	it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
	defer it.Close()
	for it.Seek(from); it.Valid() && visit(it.Item().Key()); {
		it.Next()
	}
}
