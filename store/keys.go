package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4"
)

// The first byte of a key says what it holds. These are part of the disk format.
const (
	blockPrefix   = 'b' // + multihash: the block, or a pointer to its file
	refsPrefix    = 'r' // + multihash: how many entries refer to the block, and its size
	entryPrefix   = 'e' // + entry ID: the entry's record, as JSON
	memberPrefix  = 'm' // + entry ID + multihash: the entry refers to the block
	usedPrefix    = 'u' // alone: the used bytes
	largePrefix   = 'l' // alone: the part of them that is in large blocks
	lostPrefix    = 'd' // + multihash: the block was damaged, and dropped
	packPrefix    = 'p' // + serial + size: the multihashes in a pack
	thinnedPrefix = 'q' // + serial: the pack has lost blocks
	tablePrefix   = 't' // + name + 0 + key: a row of a Table
	scratchPrefix = 'z' // short-lived values of upkeep
)

// blockOverhead is charged to the quota for each block's keys, so that a
// million empty files are not free.
const blockOverhead = 256

func blockKey(hash []byte) []byte { return append([]byte{blockPrefix}, hash...) }
func refsKey(hash []byte) []byte  { return append([]byte{refsPrefix}, hash...) }
func lostKey(hash []byte) []byte  { return append([]byte{lostPrefix}, hash...) }
func entryKey(id uint64) []byte   { return binary.BigEndian.AppendUint64([]byte{entryPrefix}, id) }

// packKey is how a pack's key begins.
func packKey(serial uint64) []byte { return binary.BigEndian.AppendUint64([]byte{packPrefix}, serial) }

func thinnedKey(serial uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{thinnedPrefix}, serial)
}

func memberKey(id uint64, hash []byte) []byte {
	return append(binary.BigEndian.AppendUint64([]byte{memberPrefix}, id), hash...)
}

func splitMemberKey(key []byte) (id uint64, hash []byte) {
	return binary.BigEndian.Uint64(key[1:]), key[9:]
}

// refs is the value under refsPrefix. A block that is absent has the zero value.
type refs struct{ count, size uint32 }

func (r refs) charge() int64 { return int64(r.size) + blockOverhead }

func (r refs) encode() []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, r.count), r.size)
}

func readRefs(txn *badger.Txn, hash []byte) (refs, error) {
	n, err := readUint64(txn, refsKey(hash))
	return refs{count: uint32(n >> 32), size: uint32(n)}, err
}

// readUint64 returns 0 for a key that is absent.
func readUint64(txn *badger.Txn, key []byte) (n uint64, err error) {
	item, err := txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	err = item.Value(func(v []byte) error {
		if len(v) != 8 {
			return fmt.Errorf("key %x: %w", key, ErrDamaged)
		}
		n = binary.BigEndian.Uint64(v)
		return nil
	})
	return n, err
}

func has(txn *badger.Txn, key []byte) (bool, error) {
	_, err := txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return false, nil
	}
	return err == nil, err
}
