package cluster

import (
	"encoding/binary"
	"io"
	"math/rand/v2"
)

// Random returns size bytes that depend only on seed.
func Random(seed uint64, size int64) io.Reader {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	return io.LimitReader(rand.NewChaCha8(key), size)
}
