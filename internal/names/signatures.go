package names

import (
	"crypto/sha256"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"

	"peerd/internal/fileref"
	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

// maxVerified bounds each generation of the cache of verified records.
const maxVerified = 1 << 13

// Signer signs this peer's records, and checks everyone's. Its methods are called
// in disk work too, so they must be safe for concurrent use.
type Signer interface {
	// Sign sets the publisher and the signature. Records that differ get signatures that differ.
	Sign(*wire.Record) error
	// Verify reports whether a record has a clean name and is its publisher's.
	Verify(*wire.Record) bool
}

// KeySigner is the [Signer] of a real peer. A simulation can use a cheaper one.
type KeySigner struct{ Key crypto.PrivKey }

// Sign implements [Signer].
func (k KeySigner) Sign(r *wire.Record) error { return catalog.Sign(r, k.Key) }

// Verify implements [Signer].
func (KeySigner) Verify(r *wire.Record) bool { return catalog.Verify(r) }

type fingerprint = [sha256.Size]byte

// Signatures verifies records inside the loop. A record comes under many keys at
// about one time, so the latest that were good are remembered.
type Signatures struct {
	signer        Signer
	latest, older map[fingerprint]bool
}

// NewSignatures returns one that remembers nothing yet.
func NewSignatures(signer Signer) *Signatures {
	return &Signatures{signer: signer, latest: map[fingerprint]bool{}}
}

// Verify reports whether a record is well formed and its publisher's.
func (s *Signatures) Verify(r *wire.Record) bool {
	id := catalog.Fingerprint(r)
	if s.trusts(id) {
		return true
	}
	good := s.check(r)
	if good {
		s.trust(id)
	}
	return good
}

// genuine returns the records that pass [Signatures.Verify], without holding up the loop.
func (s *Signatures) genuine(t *task.Task, records []*wire.Record) (good []*wire.Record) {
	var unknown []*wire.Record
	for _, r := range records {
		if s.trusts(catalog.Fingerprint(r)) {
			good = append(good, r)
		} else {
			unknown = append(unknown, r)
		}
	}
	var passed []fingerprint
	_ = inBulk(t, len(unknown), func() error { // it cannot fail
		for _, r := range unknown {
			if s.check(r) {
				good, passed = append(good, r), append(passed, catalog.Fingerprint(r))
			}
		}
		return nil
	})
	s.trust(passed...)
	return good
}

// check does not touch the cache, so disk work may call it.
func (s *Signatures) check(r *wire.Record) bool {
	placed := !InFolder(r) || validCID(r.GetRoot()) && TopOf(r) != ""
	return validCID(r.GetCid()) && placed && s.signer.Verify(r)
}

func validCID(raw []byte) bool {
	c, err := cid.Cast(raw)
	return err == nil && c.Version() == 1 && fileref.Check(c) == nil
}

func (s *Signatures) trusts(id fingerprint) bool { return s.latest[id] || s.older[id] }

func (s *Signatures) trust(ids ...fingerprint) {
	for _, id := range ids {
		if len(s.latest) == maxVerified {
			s.latest, s.older = map[fingerprint]bool{}, s.latest
		}
		s.latest[id] = true
	}
}

// signing signs records, also in disk work, and notes them for the cache.
type signing struct {
	signer Signer
	signed []fingerprint
}

func (s *signing) sign(r *wire.Record) error {
	if err := s.signer.Sign(r); err != nil {
		return err
	}
	s.signed = append(s.signed, catalog.Fingerprint(r))
	return nil
}
