package copies

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

var errForged = errors.New("a manifest that its publisher did not sign")

// Signer signs this peer's manifests, and checks anyone's.
type Signer interface {
	Sign(data []byte) ([]byte, error)
	Verify(publisher peer.ID, data, signature []byte) bool
}

// KeySigner signs with a peer's identity key, and checks with the key in a publisher's ID.
func KeySigner(key crypto.PrivKey) Signer { return keySigner{key} }

type keySigner struct{ crypto.PrivKey }

func (keySigner) Verify(publisher peer.ID, data, signature []byte) bool {
	key, err := publisher.ExtractPublicKey()
	if err != nil {
		return false
	}
	genuine, _ := key.Verify(data, signature) // an error comes with false
	return genuine
}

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
// peer may use a number a second time, and then has to overtake the first use too.
func (h *holding) overtakenBy(m *wire.Manifest) bool {
	if m.GetSequence() == h.terms.sequence {
		return h.resignsLeft > 0 && string(m.GetSignature()) != h.terms.signature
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

// sign makes a manifest of this peer's own, with a sequence number above after.
func (m *Machine) sign(root cid.Cid, size uint64, copies int, after uint64) (*wire.Manifest, error) {
	manifest := &wire.Manifest{
		Cid: root.Bytes(), Publisher: []byte(m.self), Size: size, Copies: uint32(copies),
		Sequence: after + 1,
	}
	if m.tentative[root] == 0 {
		// With the date, a peer that was restored is usually right the first time.
		manifest.Sequence = max(after+1, uint64(max(m.env.Wall().UnixMilli(), 0)))
	}
	signature, err := m.cfg.Signer.Sign(signed(manifest))
	if err != nil {
		return nil, fmt.Errorf("sign a manifest: %w", err)
	}
	manifest.Signature = signature
	return manifest, nil
}

func (m *Machine) verify(manifest *wire.Manifest) error {
	if !m.cfg.Signer.Verify(peer.ID(manifest.GetPublisher()), signed(manifest), manifest.GetSignature()) {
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
