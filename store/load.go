package store

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"
)

// partialLifetime is how old an unfinished download may be and still survive a restart.
const partialLifetime = 24 * time.Hour

// recover reads the entries, and clears away those that a crash interrupted.
func (s *Store) recover() error {
	if err := s.db.View(s.load); err != nil {
		return err
	}
	s.loadLost()
	for _, e := range s.byID {
		expired := e.State == partial && time.Since(e.LastUsed) > partialLifetime
		if e.State == staging || e.State == removing || expired {
			if err := s.remove(e); err != nil {
				return err
			}
		}
	}
	return s.shrink()
}

func (s *Store) load(txn *badger.Txn) error {
	used, usedErr := readUint64(txn, []byte{usedPrefix})
	large, largeErr := readUint64(txn, []byte{largePrefix})
	entries, err := readEntries(txn)
	if err := errors.Join(usedErr, largeErr, err); err != nil {
		return err
	}
	s.used, s.usedLarge = int64(used), int64(large)
	s.byID, s.byRoot = make(map[uint64]*entry, len(entries)), make(map[cid.Cid]*entry, len(entries))
	for _, e := range entries {
		s.byID[e.id], s.lastID = e, e.id
		s.tally(e.record, +1)
		s.index(e)
	}
	return nil
}

// readEntries decodes on all cores, since that is most of a large store's start.
func readEntries(txn *badger.Txn) (entries []*entry, err error) {
	const together = 512
	var decoding errgroup.Group
	decoding.SetLimit(runtime.GOMAXPROCS(0))
	it := txn.NewIterator(badger.IteratorOptions{Prefix: []byte{entryPrefix}})
	defer it.Close()
	for it.Rewind(); it.Valid() && err == nil; {
		var values [][]byte
		for ; it.Valid() && err == nil && len(values) < together; it.Next() {
			var value []byte
			value, err = it.Item().ValueCopy(nil)
			values, entries = append(values, value), append(entries, &entry{id: binary.BigEndian.Uint64(it.Item().Key()[1:])})
		}
		batch := entries[len(entries)-len(values):]
		decoding.Go(func() error {
			for i, e := range batch {
				if err := json.Unmarshal(values[i], &e.record); err != nil {
					return fmt.Errorf("entry %d: %w", e.id, err)
				}
			}
			return nil
		})
	}
	return entries, errors.Join(err, decoding.Wait())
}
