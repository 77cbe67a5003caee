// Package datadir owns a peer's data folder: its lock, its format version, the
// peer's identity, its network key and the peers that it has met.
package datadir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"github.com/libp2p/go-libp2p/core/crypto"

	"peerd/internal/disk"
)

// Dir is a data folder that this process has to itself.
type Dir struct {
	path    string
	lock    *flock.Flock
	version int // as the file "format" has it
}

// Open creates the folder if need be, locks it and checks its format.
func Open(path string) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err == nil {
		err = os.MkdirAll(path, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("create the data folder: %w", err)
	}
	d := &Dir{path: path, lock: flock.New(filepath.Join(path, "lock"))}
	if locked, err := d.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("lock the data folder: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("the data folder %s is in use: another peerd is already running there; stop it, or choose another --data", path)
	}
	if err := d.checkFormat(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Close releases the lock.
func (d *Dir) Close() error { return d.lock.Unlock() }

// Path returns the absolute path of the folder, or of something in it.
func (d *Dir) Path(name ...string) string {
	return filepath.Join(append([]string{d.path}, name...)...)
}

// read returns nil for a file that is absent.
func (d *Dir) read(name string) ([]byte, error) {
	raw, err := os.ReadFile(d.Path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return raw, err
}

// Identity returns the peer's private key, making one at the first start.
func (d *Dir) Identity() (crypto.PrivKey, error) {
	const name = "identity.key"
	raw, err := d.read(name)
	if err != nil {
		return nil, err
	}
	if raw != nil {
		key, err := crypto.UnmarshalPrivateKey(raw)
		if err != nil {
			return nil, fmt.Errorf("%s is damaged (%w); restore it from a backup, or remove it to get a new identity", d.Path(name), err)
		}
		return key, nil
	}
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err == nil {
		raw, err = crypto.MarshalPrivateKey(key)
	}
	if err != nil {
		return nil, err
	}
	return key, disk.WriteFile(d.Path(name), raw)
}
