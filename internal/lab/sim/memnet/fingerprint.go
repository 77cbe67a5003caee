package memnet

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
)

// Fingerprint hashes every message from now on, with its time, sender and receiver,
// and returns what reads the hash. Two runs that differ anywhere get different
// ones. It adds to [Net.Observe], so set that first.
func (n *Net) Fingerprint() (sum func() uint64) {
	hash, observe := xxhash.New(), n.Observe
	var buf []byte
	n.Observe = func(from, to int, m *wire.Envelope) {
		buf = buf[:0]
		for _, number := range [...]int64{int64(n.queue.now), int64(from), int64(to)} {
			buf = binary.AppendVarint(buf, number)
		}
		buf, _ = proto.MarshalOptions{Deterministic: true}.MarshalAppend(buf, m) // what cannot be encoded is left out of both runs
		_, _ = hash.Write(buf)                                                   // it never fails
		if observe != nil {
			observe(from, to, m)
		}
	}
	return hash.Sum64
}
