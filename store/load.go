package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"
)

// partialLifetime is how old an unfinished download may be and still survive a restart.
const partialLifetime = 24 * time.Hour

// start reads the entries, and clears away those that a crash interrupted.
func (s *Store) start(recovering bool) error {
	if err := s.load(); err != nil {
		return err
	}
	if recovering && s.large.check() != nil {
		s.log.Warn("the folder of blocks is empty, and they are taken for lost", "folder", s.large.dir)
		if err := s.large.mark(); err != nil {
			return err
		}
	}
	_ = s.large.check() // Fault reports it
	s.rebuilt.Store(true)
	if err := s.reconcileIfRebuilt(); err != nil {
		return err
	}
	if err := s.loadLost(); err != nil {
		return err
	}
	var err error
	for _, e := range s.byID {
		expired := e.State == partial && time.Since(e.LastUsed) > partialLifetime
		interrupted := e.State == staging || e.State == removing
		if interrupted || expired {
			err = cmp.Or(err, s.remove(e))
		}
	}
	err = cmp.Or(err, s.countSetAside(), s.shrink())
	if errors.Is(err, ErrNoSpace) {
		return nil // the peer can still serve, and the next start tries again
	}
	return err
}

func (s *Store) load() error {
	view := s.db.View()
	defer view.Close()
	used, usedErr := readUint64(view, []byte{usedPrefix})
	large, largeErr := readUint64(view, []byte{largePrefix})
	kept, keptErr := readUint64(view, []byte{keptPrefix})
	serial, serialErr := readUint64(view, []byte{serialPrefix})
	points, pointsErr := hasPrefix(view, []byte{pointerPrefix})
	trashErr := scanTrash(view, func(number uint64, names []string) { s.large.discard(number, names...) })
	entries, err := readEntries(view)
	if err := errors.Join(usedErr, largeErr, keptErr, serialErr, pointsErr, trashErr, err); err != nil {
		return err
	}
	s.used, s.usedLarge, s.kept.counted = int64(used), int64(large), int64(kept)
	s.large.next.Store(max(s.large.next.Load(), serial))
	s.large.expectsFiles.Store(points)
	s.byID, s.byRoot = make(map[uint64]*entry, len(entries)), make(map[cid.Cid]*entry, len(entries))
	for _, e := range entries {
		s.byID[e.id], s.lastID = e, e.id
		s.tally(e.record, +1)
		s.index(e)
	}
	return nil
}

// readEntries decodes on all cores, since that is most of a large store's start.
func readEntries(rows reader) (entries []*entry, err error) {
	const together = 512
	var decoding errgroup.Group
	decoding.SetLimit(runtime.GOMAXPROCS(0))
	var undecoded [][]byte
	decode := func() {
		batch, values := entries[len(entries)-len(undecoded):], undecoded
		undecoded = nil
		decoding.Go(func() error {
			for i, e := range batch {
				if err := json.Unmarshal(values[i], &e.record); err != nil {
					return fmt.Errorf("entry %d: %w", e.id, err)
				}
			}
			return nil
		})
	}
	err = rows.Scan([]byte{entryPrefix}, nil, func(key, value []byte) bool {
		entries = append(entries, &entry{id: binary.BigEndian.Uint64(key[1:])})
		undecoded = append(undecoded, bytes.Clone(value))
		if len(undecoded) == together {
			decode()
		}
		return true
	})
	decode()
	return entries, errors.Join(err, decoding.Wait())
}

// entries lists all entries. Their records stand still only under Store.write.
func (s *Store) entries() []*entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.byID))
}
