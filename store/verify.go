package store

import (
	"bytes"
	"context"
	"errors"
	"math"

	"github.com/multiformats/go-multihash"
)

// Verified counts what [Store.Verify] looked at.
type Verified struct {
	Blocks, Bytes int64
	// Lost blocks were damaged or missing, now or before.
	Lost int64
	// Unreadable blocks are behind an error of the disk, and may be intact.
	Unreadable int64
}

// Verify hashes the blocks whose digests begin with a number from first to
// last, and notes those that are lost. Given the whole range, it also checks the
// store's records and accounts for its files. progress may be nil.
func (s *Store) Verify(ctx context.Context, first, last uint32, progress func(Verified)) (v Verified, err error) {
	if first > 0 || last < math.MaxUint32 {
		return s.verifyBlocks(ctx, first, last, progress)
	}
	if err := errors.Join(s.CheckRecords(), s.sweep(ctx)); err != nil {
		return v, err
	}
	v, err = s.verifyBlocks(ctx, first, last, progress)
	if err != nil {
		return v, err
	}
	return v, s.dropRedundant()
}

// CheckRecords reads the journal and the index, and repairs either from the
// other. The store does so by itself from time to time.
func (s *Store) CheckRecords() error {
	if err := s.db.Check(true); err != nil {
		return err
	}
	s.write.Lock()
	defer s.write.Unlock()
	return s.reconcileIfRebuilt()
}

func (s *Store) verifyBlocks(ctx context.Context, first, last uint32, progress func(Verified)) (v Verified, err error) {
	s.large.last.keep(0, nil) // an open file reads well even if it has been deleted
	var scratch []byte
	from, more := digestKey(first), true
	for more {
		hashes, err := s.listBlocks(from, digestKey(last))
		if err != nil {
			return v, err
		}
		var doubtful [][]byte
		for _, hash := range hashes {
			view := s.db.View()
			found, err := s.examine(view, hash, &scratch)
			view.Close()
			if err := errors.Join(err, ctx.Err()); err != nil {
				return v, err
			}
			if found != sound || s.isLost(hash) {
				doubtful = append(doubtful, hash)
			}
			v.Blocks++
			v.Bytes += int64(len(scratch))
			if progress != nil {
				progress(v)
			}
			from = append(refsKey(hash), 0)
		}
		if len(doubtful) > 0 {
			counts, err := s.checkBlocks(doubtful)
			if err != nil {
				return v, err
			}
			v.Lost += counts[damaged]
			v.Unreadable += counts[unreadable]
		}
		more = len(hashes) == batchBlocks
	}
	return v, nil
}

// listBlocks returns a batch of the hashes whose counts have keys from one on, up to those that begin with another.
func (s *Store) listBlocks(from, to []byte) (hashes [][]byte, err error) {
	err = s.scan([]byte{refsPrefix}, from, func(key, _ []byte) bool {
		if bytes.Compare(key[:min(len(key), len(to))], to) > 0 {
			return false
		}
		hashes = append(hashes, bytes.Clone(key[1:]))
		return len(hashes) < batchBlocks
	})
	return hashes, err
}

func digestKey(n uint32) []byte {
	return []byte{refsPrefix, multihash.SHA2_256, 32, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}
}
