package store

import (
	"encoding/binary"
	"fmt"
)

// The first byte of a key says what it holds. These are part of the disk format.
const (
	blockPrefix      = 'b' // + multihash: the bytes of a block under inlineBytes
	pointerPrefix    = 'f' // + multihash: a pointer to the file with a larger block
	refsPrefix       = 'r' // + multihash: how many entries refer to the block, its size, and how many of those keep it
	entryPrefix      = 'e' // + entry ID: the entry's record, as JSON
	memberPrefix     = 'm' // + entry ID + multihash: the entry refers to the block, and whether that is counted as kept
	usedPrefix       = 'u' // alone: the used bytes
	largePrefix      = 'l' // alone: the part of them that is in large blocks
	keptPrefix       = 'k' // alone: the part of them that is counted as kept
	serialPrefix     = 's' // alone: a serial number above all that were ever pointed to
	lostPrefix       = 'd' // + multihash: the block is damaged
	packPrefix       = 'p' // + serial + end: the multihashes in the run of a pack that ends there
	fragmentedPrefix = 'q' // + serial: the pack has lost blocks
	trashPrefix      = 'x' // + number: files that are meant to be deleted
	tablePrefix      = 't' // + name + 0 + key: a row of a Table
)

// reader is a view of the rows, or a transaction.
type reader interface {
	Get(key []byte) ([]byte, error)
	Scan(prefix, from []byte, visit func(key, value []byte) bool) error
}

// blockOverhead is charged to the quota for each block's keys, so that a
// million empty files are not free.
const blockOverhead = 256

func blockKey(hash []byte) []byte   { return append([]byte{blockPrefix}, hash...) }
func pointerKey(hash []byte) []byte { return append([]byte{pointerPrefix}, hash...) }
func refsKey(hash []byte) []byte    { return append([]byte{refsPrefix}, hash...) }
func lostKey(hash []byte) []byte    { return append([]byte{lostPrefix}, hash...) }
func entryKey(id uint64) []byte     { return binary.BigEndian.AppendUint64([]byte{entryPrefix}, id) }

// packKey is how the keys of a pack's runs begin.
func packKey(serial uint64) []byte { return binary.BigEndian.AppendUint64([]byte{packPrefix}, serial) }

func runKey(serial uint64, end uint32) []byte {
	return binary.BigEndian.AppendUint32(packKey(serial), end)
}

func splitRunKey(key []byte) (serial uint64, end uint32) {
	return binary.BigEndian.Uint64(key[1:]), binary.BigEndian.Uint32(key[9:])
}

func trashKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{trashPrefix}, number)
}

func fragmentedKey(serial uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{fragmentedPrefix}, serial)
}

func memberKey(id uint64, hash []byte) []byte {
	return append(binary.BigEndian.AppendUint64([]byte{memberPrefix}, id), hash...)
}

func splitMemberKey(key []byte) (id uint64, hash []byte) {
	return binary.BigEndian.Uint64(key[1:]), key[9:]
}

// refs is the value under refsPrefix. A block that is absent has the zero value.
type refs struct {
	count, size uint32
	kept        uint32 // the members that are counted as kept; on disk only if there are any
}

func (r refs) charge() int64 { return int64(r.size) + blockOverhead }

func (r refs) encode() []byte {
	raw := binary.BigEndian.AppendUint32(make([]byte, 0, 12), r.count)
	raw = binary.BigEndian.AppendUint32(raw, r.size)
	if r.kept > 0 {
		raw = binary.BigEndian.AppendUint32(raw, r.kept)
	}
	return raw
}

func readRefs(rows reader, hash []byte) (refs, error) {
	raw, err := rows.Get(refsKey(hash))
	if raw == nil || err != nil {
		return refs{}, err
	}
	r, valid := decodeRefs(raw)
	if !valid {
		return r, fmt.Errorf("key %x: %w", refsKey(hash), ErrDamaged)
	}
	return r, nil
}

func decodeRefs(raw []byte) (r refs, valid bool) {
	if len(raw) != 8 && len(raw) != 12 {
		return r, false
	}
	r = refs{count: binary.BigEndian.Uint32(raw), size: binary.BigEndian.Uint32(raw[4:])}
	if len(raw) == 12 {
		r.kept = binary.BigEndian.Uint32(raw[8:])
	}
	return r, true
}

// readUint64 returns 0 for a key that is absent.
func readUint64(rows reader, key []byte) (uint64, error) {
	value, err := rows.Get(key)
	if value == nil || err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("key %x: %w", key, ErrDamaged)
	}
	return decodeUint64(value), nil
}

func decodeUint64(raw []byte) uint64 { return binary.BigEndian.Uint64(raw) }
func encodeUint64(n uint64) []byte   { return binary.BigEndian.AppendUint64(nil, n) }

// hasPrefix reports whether any key begins with prefix.
func hasPrefix(rows reader, prefix []byte) (found bool, err error) {
	err = rows.Scan(prefix, nil, func(_, _ []byte) bool {
		found = true
		return false
	})
	return found, err
}

// scan is Scan on a view of its own.
func (s *Store) scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	view := s.db.View()
	defer view.Close()
	return view.Scan(prefix, from, visit)
}
