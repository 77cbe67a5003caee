package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"sync"

	"github.com/dgraph-io/badger/v4"
	blocks "github.com/ipfs/go-block-format"
	"github.com/multiformats/go-multihash"
)

// A pack is one file with the blocks of a batch that are too small for files of
// their own, and too many for badger's memory maps. It never changes. Once a
// part of it is dead, upkeep moves the rest into badger and deletes it.

// leastPackBytes is what makes a pack worth its file.
const leastPackBytes = 256 << 10

func packable(size int) bool { return size >= inlineBytes && size < largeBytes }

// pack is one that has been written, and that nothing points to yet.
type pack struct {
	serial uint64
	size   uint32
	blocks map[string]pointer
}

// newPack returns nil if the blocks are too few.
func (l *largeBlocks) newPack(list []blocks.Block) (p *pack, content [][]byte) {
	total := 0
	for _, b := range list {
		total += len(b.RawData())
	}
	if total < leastPackBytes {
		return nil, nil
	}
	p = &pack{serial: l.next.Add(1) - 1, blocks: map[string]pointer{}}
	for _, b := range list {
		data := b.RawData()
		p.blocks[string(b.Cid().Hash())] = pointer{
			serial: p.serial, size: uint32(len(data)), crc: crc32.Checksum(data, castagnoli), packed: true, offset: p.size,
		}
		p.size, content = p.size+uint32(len(data)), append(content, data)
	}
	return p, content
}

const packExt = ".pack"

func (l *largeBlocks) packPath(serial uint64) string {
	return filepath.Join(l.folder(serial>>folderBits), fmt.Sprintf("%03x%s", serial&(1<<folderBits-1), packExt))
}

// addPack records p if the change points into it, and reports whether it does.
func (c *change) addPack(p *pack) bool {
	var hashes []byte
	var dead int64
	for hash, at := range p.blocks {
		if c.stored[hash] {
			hashes = append(hashes, hash...)
		} else { // another writer was quicker
			dead += int64(at.size)
		}
	}
	if len(hashes) == 0 {
		return false
	}
	if c.set(binary.BigEndian.AppendUint32(packKey(p.serial), p.size), hashes); dead > 0 {
		c.thin(p.serial, dead)
	}
	return true
}

// thin notes that a pack has lost some bytes.
func (c *change) thin(serial uint64, dead int64) {
	c.deadBytes += dead
	c.set(thinnedKey(serial), nil)
}

// findPack returns a pack's whole key, or nil.
func (s *Store) findPack(serial uint64) (key []byte) {
	s.scanKeys(packKey(serial), nil, func(found []byte) bool {
		key = bytes.Clone(found)
		return false
	})
	return key
}

func packSize(key []byte) int64 { return int64(binary.BigEndian.Uint32(key[len(key)-4:])) }

func (s *Store) packedBytes() (total int64) {
	s.scanKeys([]byte{packPrefix}, nil, func(key []byte) bool {
		total += packSize(key)
		return true
	})
	return total
}

// tendPacks looks at each pack that has lost blocks.
func (s *Store) tendPacks(ctx context.Context) error {
	var thinned []uint64
	s.scanKeys([]byte{thinnedPrefix}, nil, func(key []byte) bool {
		thinned = append(thinned, binary.BigEndian.Uint64(key[1:]))
		return true
	})
	for i := 0; i < len(thinned) && ctx.Err() == nil; i++ {
		if err := s.tendPack(thinned[i]); err != nil {
			return fmt.Errorf("rewrite a pack: %w", err)
		}
		s.large.emptyTrash(0)
	}
	return nil
}

func (s *Store) tendPack(serial uint64) error {
	s.write.Lock()
	defer s.write.Unlock()
	c := s.begin()
	defer c.txn.Discard()
	c.delete(thinnedKey(serial))
	if key := s.findPack(serial); key != nil {
		switch live, size, err := liveBlocks(c.txn, key, serial); {
		case errors.Is(err, ErrDamaged):
			s.log.Warn("the list of a pack's blocks is damaged, so its space stays in use", "file", s.large.packPath(serial))
		case err != nil:
			return err
		case float64(size) < (1-deadShare)*float64(packSize(key)):
			if err := c.unpack(live); err != nil {
				return err
			}
			c.delete(key)
			c.trash = append(c.trash, s.large.packPath(serial))
		}
	}
	return c.commit()
}

// liveBlocks returns the blocks that still point into a pack, and their bytes.
func liveBlocks(txn *badger.Txn, key []byte, serial uint64) (live map[string]pointer, size int64, err error) {
	item, err := txn.Get(key)
	if err != nil {
		return nil, 0, err
	}
	hashes, err := item.ValueCopy(nil)
	if err != nil || len(hashes) == 0 { // see readBlock
		return nil, 0, ErrDamaged
	}
	live = map[string]pointer{}
	for len(hashes) > 0 {
		n, hash, err := multihash.MHFromBytes(hashes)
		if err != nil {
			return nil, 0, ErrDamaged
		}
		hashes = hashes[n:]
		if item, err := txn.Get(blockKey(hash)); err == nil {
			if p, ok := pointerOf(item); ok && p.serial == serial {
				live[string(hash)], size = p, size+int64(p.size)
			}
		} else if !errors.Is(err, badger.ErrKeyNotFound) {
			return nil, 0, err
		}
	}
	return live, size, nil
}

// unpack moves blocks into badger. A damaged one keeps its pointer, and so is found to be lost.
func (c *change) unpack(live map[string]pointer) error {
	for hash, p := range live {
		switch data, err := c.store.large.read([]byte(hash), p, nil); {
		case errors.Is(err, ErrDamaged):
			c.store.suspect([]byte(hash))
		case err != nil:
			return err
		default:
			c.set(blockKey([]byte(hash)), data)
		}
	}
	return nil
}

// lastPack keeps the pack that was read last open, since a folder's blocks are read in order.
type lastPack struct {
	mu     sync.RWMutex
	serial uint64
	file   *os.File
}

// read reports false if it has another pack, or cannot fill data.
func (l *lastPack) read(p pointer, data []byte) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.file == nil || !p.packed || l.serial != p.serial {
		return false
	}
	_, err := l.file.ReadAt(data, int64(p.offset))
	return err == nil
}

// keep takes f, which may be nil, in place of the file before.
func (l *lastPack) keep(serial uint64, f *os.File) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		l.file.Close()
	}
	l.serial, l.file = serial, f
}
