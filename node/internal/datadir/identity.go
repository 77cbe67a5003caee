package datadir

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
)

const identityFile = "identity.key"

// Identity returns the peer's private key, making one at the first start.
func (d *Dir) Identity() (crypto.PrivKey, error) {
	raw, err := d.read(identityFile)
	if err != nil {
		return nil, err
	}
	spare := d.spare(identityFile)
	if raw == nil {
		return d.newIdentity(spare)
	}
	key, err := parseIdentity(raw)
	switch {
	case err != nil && spare == nil:
		return nil, fmt.Errorf("%s is damaged (%w), and has no sound spare; restore it from a backup, "+
			"or remove it to get a new identity, which cannot change what the old one published", d.Path(identityFile), err)
	case err != nil:
		d.warn(identityFile, "the identity is damaged, and is restored from its spare", "cause", err)
		d.repair(identityFile, raw, spare)
		return parseIdentity(spare)
	case spare != nil && !bytes.Equal(raw, spare):
		if err := d.retireIdentity(spare, "was replaced"); err != nil {
			d.warn(identityFile, "the identity was replaced, and the one before stays in the spare for now", "error", err)
			return key, nil
		}
	}
	d.saveSpare(identityFile, raw)
	return key, nil
}

// newIdentity does not go back to the spare, since removing the file is how an
// operator asks for a new identity, as for a cloned machine.
func (d *Dir) newIdentity(spare []byte) (crypto.PrivKey, error) {
	if spare != nil {
		if err := d.retireIdentity(spare, "is missing"); err != nil {
			return nil, err
		}
	} else if d.used {
		d.warn(identityFile, "the identity is missing, so this peer takes a NEW IDENTITY and cannot change what it published before; "+
			"if you did not mean that, stop it and restore "+identityFile+" from a backup")
	}
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return nil, err
	}
	raw, err := crypto.MarshalPrivateKey(key)
	if err != nil {
		return nil, err
	}
	if err := d.write(identityFile, raw); err != nil {
		return nil, fmt.Errorf("save the new identity: %w", err)
	}
	d.saveSpare(identityFile, raw)
	return key, nil
}

// retireIdentity keeps the key of the last run, and says how to go back to it.
func (d *Dir) retireIdentity(old []byte, cause string) error {
	if err := d.keepOld(identityFile, old); err != nil {
		return fmt.Errorf("%s %s, and the identity before cannot be kept: %w", d.Path(identityFile), cause, err)
	}
	d.warn(identityFile, "the identity "+cause+", so this peer takes a NEW IDENTITY and cannot change what it published before; "+
		"if you did not mean that, stop it and copy "+identityFile+oldExt+" over "+identityFile)
	return nil
}

// parseIdentity also tries the key out. The file has a private half and a public
// one, and libp2p does not compare them: with a flipped bit in either, the peer
// would start, perhaps under another ID, and all its signatures would be false.
func parseIdentity(raw []byte) (crypto.PrivKey, error) {
	key, err := crypto.UnmarshalPrivateKey(raw)
	if err != nil {
		return nil, err
	}
	message := []byte("peerd identity check")
	signature, err := key.Sign(message)
	if err != nil {
		return nil, err
	}
	if valid, err := key.GetPublic().Verify(message, signature); err != nil || !valid {
		return nil, errors.New("its private and public halves do not match")
	}
	return key, nil
}
