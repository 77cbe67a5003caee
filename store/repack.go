package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/multiformats/go-multihash"

	"peerd/store/internal/kv"
)

// deadShare is the share of a pack that may be dead and stay.
const deadShare = 0.05

// compactPacks looks at each pack that has lost blocks. Once enough of one is dead,
// the rest moves to the open pack.
func (s *Store) compactPacks(ctx context.Context) error {
	var fragmented []uint64
	err := s.scan([]byte{fragmentedPrefix}, nil, func(key, _ []byte) bool {
		fragmented = append(fragmented, binary.BigEndian.Uint64(key[1:]))
		return true
	})
	if err != nil || len(fragmented) == 0 {
		return err
	}
	// A block counts as dead here if its pointer is not found, so the index has to be sound.
	if err := errors.Join(s.large.check(), s.db.Check(false)); err != nil {
		return err
	}
	var noSpace error
	for i := 0; i < len(fragmented) && ctx.Err() == nil; i++ {
		err := s.compactPack(fragmented[i])
		if errors.Is(err, ErrNoSpace) {
			noSpace = err // a pack that is all dead needs no room, and makes some
		} else if err != nil {
			return fmt.Errorf("rewrite a pack: %w", err)
		}
		s.large.emptyTrash(0)
	}
	return noSpace
}

func (s *Store) compactPack(serial uint64) error {
	s.write.Lock()
	defer s.write.Unlock()
	if err := errors.Join(s.db.CheckIfCheap(), s.reconcileIfRebuilt()); err != nil {
		return err
	}
	c := s.begin()
	defer c.close()
	contents, err := readPack(c.txn, serial)
	if err != nil {
		return err
	}
	c.delete(fragmentedKey(serial))
	if float64(contents.liveBytes) >= (1-deadShare)*float64(contents.size) {
		return c.commit()
	}
	if contents.liveBytes > 0 {
		if err := kv.CheckRoom(s.large.dir, 2*kv.LeastFree+contents.liveBytes); err != nil {
			return err
		}
	}
	if s.large.open.serial == serial {
		s.large.open = openPack{}
	}
	for _, b := range contents.live {
		data, err := s.large.read(b.hash, b.pointer, []byte{})
		if err != nil {
			// The pack stays as it is until the block is repaired, or can be read again.
			s.reportFailedRead(b.hash)
			return nil
		}
		c.delete(pointerKey(b.hash))
		c.point(b.hash, c.addToRun(b.hash, data))
	}
	for _, key := range contents.runKeys {
		c.delete(key)
	}
	c.trash = append(c.trash, packName(serial))
	return c.commit()
}

// packContents is what the rows say of a pack.
type packContents struct {
	runKeys [][]byte
	size    int64
	// live has the blocks that still point into it.
	live      []packedBlock
	liveBytes int64
}

type packedBlock struct {
	hash []byte
	pointer
}

func readPack(rows reader, serial uint64) (contents packContents, err error) {
	var listed [][]byte
	err = rows.Scan(packKey(serial), nil, func(key, value []byte) bool {
		_, end := splitRunKey(key)
		contents.runKeys, contents.size = append(contents.runKeys, bytes.Clone(key)), int64(end)
		listed = append(listed, splitHashes(bytes.Clone(value))...)
		return true
	})
	if err != nil {
		return contents, err
	}
	seen := map[string]bool{} // a block that was removed and stored again is listed twice
	for _, hash := range listed {
		raw, err := rows.Get(pointerKey(hash))
		if err != nil {
			return contents, err
		}
		p, valid := decodePointer(raw)
		pointsHere := valid && p.serial == serial
		if pointsHere && !seen[string(hash)] {
			seen[string(hash)] = true
			contents.live = append(contents.live, packedBlock{hash, p})
			contents.liveBytes += int64(p.size)
		}
	}
	return contents, nil
}

// splitHashes returns the multihashes at the start of raw.
func splitHashes(raw []byte) (hashes [][]byte) {
	for {
		n, hash, err := multihash.MHFromBytes(raw)
		if err != nil {
			return hashes
		}
		hashes, raw = append(hashes, hash), raw[n:]
	}
}

// packedBytes returns the size of all packs.
func (s *Store) packedBytes() (total int64) {
	var last openPack
	_ = s.scan([]byte{packPrefix}, nil, func(key, _ []byte) bool { // it is only for deciding when to look closer
		serial, end := splitRunKey(key)
		if serial == last.serial {
			total -= int64(last.size)
		}
		total, last = total+int64(end), openPack{serial, end}
		return true
	})
	return total
}
