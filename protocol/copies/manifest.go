package copies

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

var errForged = errors.New("a manifest that its publisher did not sign")

// terms are what a manifest says beside its file and its publisher.
type terms struct {
	size, sequence uint64
	copies         uint32
	signature      string
}

func termsOf(m *wire.Manifest) terms {
	return terms{size: m.GetSize(), sequence: m.GetSequence(), copies: m.GetCopies(), signature: string(m.GetSignature())}
}

func (h *holding) manifest() *wire.Manifest {
	t := h.terms
	return &wire.Manifest{Cid: h.root.Bytes(), Publisher: []byte(h.publisher), Size: t.size, Copies: t.copies, Sequence: t.sequence, Signature: []byte(t.signature)}
}

// overtakenBy reports whether a manifest is later than the holding's. A restored
// peer may use a number a second time, and then has to overtake its namesake too.
func (h *holding) overtakenBy(m *wire.Manifest) bool {
	if m.GetSequence() == h.terms.sequence {
		return h.insistence > 0 && string(m.GetSignature()) != h.terms.signature
	}
	return m.GetSequence() > h.terms.sequence
}

// signed returns the bytes under a manifest's signature.
func signed(m *wire.Manifest) []byte {
	b := []byte("peerd manifest 1\x00")
	for _, n := range []uint64{m.GetSize(), uint64(m.GetCopies()), m.GetSequence()} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(b, m.GetCid()...)
}

func verify(m *wire.Manifest) error {
	key, err := peer.ID(m.GetPublisher()).ExtractPublicKey()
	if err != nil {
		return errForged
	}
	if ok, _ := key.Verify(signed(m), m.GetSignature()); !ok { // an error comes with false
		return errForged
	}
	return nil
}

func rootOf(raw []byte) (cid.Cid, error) {
	root, err := cid.Cast(raw)
	if err != nil || root.Version() != 1 {
		return cid.Undef, fmt.Errorf("%w: a file's name is no CIDv1", wire.ErrMalformed)
	}
	return root, nil
}
