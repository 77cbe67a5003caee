// Package datadir owns a peer's data folder: its lock, its format version, the
// peer's identity, its network key, the peers that it has met and the
// dashboard's token.
//
// Each of those files has a spare, a copy with a checksum. The spare tells damage
// from a change that somebody made by hand. Damage is repaired from the spare, or
// else stops the start. A change by hand is obeyed. Both are logged, and no key
// is overwritten before a copy of it is kept.
//
// A file that is right is never written again, and a repair that cannot be
// written holds in memory, so a full disk stops no start.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// Dir is a data folder that this process has to itself.
type Dir struct {
	path string
	lock *flock.Flock
	log  *slog.Logger

	// used is set if a peer had run in the folder before Open. A missing file is then news.
	used bool
	// version is the format's, as recorded.
	version int
	// keySaved is set once swarm.key has this run's key. Later saves leave the file
	// alone, or they would undo a change that is meant for the next start.
	keySaved bool
}

// Open creates the folder if need be, locks it and checks its format.
func Open(path string, log *slog.Logger) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err == nil {
		err = os.MkdirAll(path, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("create the data folder: %w", err)
	}
	d := &Dir{path: path, log: log, lock: flock.New(filepath.Join(path, "lock"))}
	if locked, err := d.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("lock the data folder: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("the data folder %s is in use: another peerd is already running there; stop it, or choose another --data", path)
	}
	d.used = d.has(networkFile) || d.has(filepath.Join("store", "MANIFEST"))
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

func (d *Dir) warn(name, message string, attrs ...any) {
	d.log.With("file", d.Path(name)).Warn(message, attrs...)
}

func (d *Dir) has(name string) bool {
	_, err := os.Lstat(d.Path(name))
	return err == nil
}

// read returns nil for a file that is absent. A file that cannot be read is
// neither absent nor damaged: it may be whole once its disk is back.
func (d *Dir) read(name string) ([]byte, error) {
	raw, err := os.ReadFile(d.Path(name))
	switch {
	case err == nil:
		return raw, nil
	case !errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w; check the file's owner, its permissions and its disk, and start again", err)
	case d.has(name):
		return nil, fmt.Errorf("%s is a link to a file that is missing; mount or restore that file, or remove the link", d.Path(name))
	}
	return nil, nil
}
