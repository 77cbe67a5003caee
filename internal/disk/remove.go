package disk

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// ErrMountPoint means that an entry was left alone, since something is mounted on it.
var ErrMountPoint = errors.New("it is a mount point")

// RemoveAll deletes path and all below it, as far as it can, and returns the
// first obstacle. Unlike [os.RemoveAll] it never enters a mount point: what is
// mounted there belongs to somebody else. It gets through read-only folders.
func RemoveAll(path string) error {
	path = filepath.Clean(path)
	parent, err := os.OpenRoot(filepath.Dir(path))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer parent.Close()
	return RemoveAllIn(parent, filepath.Base(path))
}

// RemoveAllIn is [RemoveAll] for an entry of an open folder.
func RemoveAllIn(dir *os.Root, name string) error {
	// A folder is entered only when the system has said that its entries are what
	// keeps it from going. For a mount point of any kind it says "busy" instead.
	err := dir.Remove(name)
	if notEmpty := errors.Is(err, fs.ErrExist); !notEmpty {
		return explainRemoval(dir, name, err)
	}
	if err := removeEntries(dir, name); err != nil {
		return err
	}
	return explainRemoval(dir, name, dir.Remove(name))
}

func removeEntries(parent *os.Root, name string) error {
	const ownerRights = 0o700
	if info, err := parent.Lstat(name); err == nil && info.Mode()&ownerRights != ownerRights {
		_ = parent.Chmod(name, info.Mode()|ownerRights) // the removal reports what is still in the way
	}
	dir, err := parent.OpenRoot(name)
	if err != nil {
		return explainRemoval(parent, name, err)
	}
	defer dir.Close()
	entries, err := fs.ReadDir(dir.FS(), ".")
	err = explainRemoval(parent, name, err)
	for _, e := range entries {
		err = cmp.Or(err, RemoveAllIn(dir, e.Name()))
	}
	return err
}

// explainRemoval names an entry by its whole path. One that is gone already is no error.
func explainRemoval(dir *os.Root, name string, err error) error {
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	path := filepath.Join(dir.Name(), name)
	if IsMountPoint(path) {
		err = ErrMountPoint
	}
	return &fs.PathError{Op: "delete", Path: path, Err: cmp.Or(errors.Unwrap(err), err)}
}
