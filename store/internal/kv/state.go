package kv

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

// stateKey holds the state in the index. It is the one row that the digest and the journal leave out.
var stateKey = []byte{0, 's'}

// row is a key and its value, which is nil in a row that deletes the key.
type row struct{ key, value []byte }

// state describes the whole map after one commit.
type state struct {
	// sequence counts the commits.
	sequence uint64
	// digest is the sum of all rows' hashes, so a commit updates it from the rows that it changes.
	digest uint64
	// bytes is the size of all keys and values.
	bytes int64
}

const stateBytes = 24

// add takes in a row. A nil value stands for no row.
func (s *state) add(key, value []byte) {
	if value != nil {
		s.digest += hashRow(key, value)
		s.bytes += int64(len(key) + len(value))
	}
}

// remove undoes add.
func (s *state) remove(key, value []byte) {
	if value != nil {
		s.digest -= hashRow(key, value)
		s.bytes -= int64(len(key) + len(value))
	}
}

// hashRow is part of the disk format. The key seeds the hash of the value, so
// that two rows cannot swap values unnoticed.
func hashRow(key, value []byte) uint64 {
	var hash xxhash.Digest
	hash.ResetWithSeed(xxhash.Sum64(key))
	_, _ = hash.Write(value) // it cannot fail
	return hash.Sum64()
}

func (s state) appendTo(buf []byte) []byte {
	buf = binary.BigEndian.AppendUint64(buf, s.sequence)
	buf = binary.BigEndian.AppendUint64(buf, s.digest)
	return binary.BigEndian.AppendUint64(buf, uint64(s.bytes))
}

// decodeState needs stateBytes bytes.
func decodeState(raw []byte) state {
	return state{
		sequence: binary.BigEndian.Uint64(raw),
		digest:   binary.BigEndian.Uint64(raw[8:]),
		bytes:    int64(binary.BigEndian.Uint64(raw[16:])),
	}
}
