package copies

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/part"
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

// manifest returns the one that governs a holding.
func (h *holding) manifest() *wire.Manifest {
	h = h.owner()
	t := h.terms
	manifest := &wire.Manifest{
		Cid: h.root.Bytes(), Publisher: []byte(h.publisher), Size: t.size, Copies: t.copies, Sequence: t.sequence, Signature: []byte(t.signature),
	}
	if s := h.split; s != nil {
		manifest.Split = &wire.Split{Id: []byte(s.id), Parts: s.count, ContentSize: s.contentSize, LeaseSeconds: s.leaseSeconds, TakenBack: s.takenBack}
	}
	return manifest
}

// part returns nil unless the holding is of a part.
func (h *holding) part() *wire.Part {
	if !h.isPart() {
		return nil
	}
	return &wire.Part{Cid: h.root.Bytes(), Index: h.index, Size: h.terms.size, Signature: []byte(h.terms.signature)}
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
	numbers := []uint64{m.GetSize(), uint64(m.GetCopies()), m.GetSequence()}
	s := m.GetSplit()
	if s == nil {
		return signedBytes("peerd manifest 1", numbers, m.GetCid())
	}
	numbers = append(numbers, uint64(s.GetParts()), s.GetContentSize(), uint64(s.GetLeaseSeconds()))
	if s.GetTakenBack() {
		return signedBytes("peerd split taken back 1", numbers, s.GetId(), m.GetCid())
	}
	return signedBytes("peerd split 1", numbers, s.GetId(), m.GetCid())
}

// signedPart returns the bytes under a part's signature.
func signedPart(splitID []byte, p *wire.Part) []byte {
	return signedBytes("peerd part 1", []uint64{uint64(p.GetIndex()), p.GetSize()}, splitID, p.GetCid())
}

// signedBytes is unambiguous, since all fields but the last have a fixed length.
func signedBytes(domain string, numbers []uint64, fields ...[]byte) []byte {
	b := append([]byte(domain), 0)
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(b, slices.Concat(fields...)...)
}

// sign completes a manifest of this peer's own, with a sequence number above after
// and above all its others for the same file.
func (m *Machine) sign(manifest *wire.Manifest, after uint64) error {
	root, err := rootOf(manifest.GetCid())
	if err != nil {
		return err
	}
	for _, h := range m.ownManifests(root) {
		after = max(after, h.terms.sequence)
	}
	manifest.Publisher, manifest.Sequence = []byte(m.self), after+1
	switch {
	case m.tentative[root] == 0:
		manifest.Sequence = m.cfg.Inventories.Sequence(after)
	case after > 0 && !m.Published(root): // just above a withdrawal, it might be void with that
		manifest.Sequence = max(after, m.cfg.Inventories.Floor()) + 1
	}
	manifest.Signature, err = m.cfg.Signer.Sign(signed(manifest))
	if err != nil {
		return fmt.Errorf("sign a manifest: %w", err)
	}
	return nil
}

// signAgain gives one of this peer's own holdings a later manifest, for some number of copies.
func (m *Machine) signAgain(h *holding, copies int, after uint64) error {
	manifest := h.manifest()
	manifest.Copies = uint32(copies)
	if err := m.sign(manifest, after); err != nil {
		return err
	}
	m.setTerms(h, manifest)
	return nil
}

// verifyPart checks that a manifest's publisher has signed a part for it.
func (m *Machine) verifyPart(manifest *wire.Manifest, p *wire.Part) (cid.Cid, error) {
	root, err := rootOf(p.GetCid())
	if err != nil {
		return cid.Undef, err
	}
	if !part.Is(root) {
		return cid.Undef, fmt.Errorf("%w: a part with the CID of a file", wire.ErrMalformed)
	}
	if !m.cfg.Signer.Verify(peer.ID(manifest.GetPublisher()), signedPart(manifest.GetSplit().GetId(), p), p.GetSignature()) {
		return cid.Undef, errForged
	}
	return root, nil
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
