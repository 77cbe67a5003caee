package faults

import (
	"bytes"
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// No peer of a run lies, and Ed25519 would take most of its time. So a hash stands
// in for a signature: it still fails if anything changes what was signed.
func signature(signer string, data []byte) []byte {
	return binary.BigEndian.AppendUint64(nil, xxhash.Sum64String(signer)^xxhash.Sum64(data))
}

// manifestSigner is a [copies.Signer].
type manifestSigner struct{ self protocol.PeerID }

func (s manifestSigner) Sign(data []byte) ([]byte, error) {
	return signature(string(s.self), data), nil
}

func (manifestSigner) Verify(publisher peer.ID, data, signed []byte) bool {
	return bytes.Equal(signed, signature(string(publisher), data))
}

// recordSigner is a [names.Signer].
type recordSigner struct{ self protocol.PeerID }

func (s recordSigner) Sign(r *wire.Record) error {
	r.Publisher = []byte(s.self)
	r.Signature = recordSignature(r)
	return nil
}

func (recordSigner) Verify(r *wire.Record) bool {
	return bytes.Equal(r.GetSignature(), recordSignature(r))
}

func recordSignature(r *wire.Record) []byte {
	unsigned := proto.CloneOf(r)
	unsigned.Signature = nil
	raw, _ := proto.MarshalOptions{Deterministic: true}.Marshal(unsigned) // a run's names are all valid text
	return signature(string(r.GetPublisher()), raw)
}
