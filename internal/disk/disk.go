// Package disk has the file-system operations that differ between systems or
// that the standard library lacks.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Named lists the names in dir that end in ext. A folder that cannot be read
// has none.
func Named(dir, ext string) []string {
	entries, _ := os.ReadDir(dir)
	var names []string
	for _, e := range entries {
		if filepath.Ext(e.Name()) == ext {
			names = append(names, e.Name())
		}
	}
	return names
}

// WriteFile replaces path, for its owner's eyes only. After a crash the file
// is either the old one or the new one.
func WriteFile(path string, data []byte) error {
	temp := path + ".tmp"
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|NoWait, 0o600)
	if err == nil {
		_, err = f.Write(data)
		err = errors.Join(err, f.Sync(), f.Close())
	}
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		_ = os.Remove(temp) // it may never have been made
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// MakeDir creates a folder durably, for its owner only, unless it exists.
func MakeDir(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// renameIfAbsent is RenameNew where the system cannot do it in one step.
func renameIfAbsent(from, to string) error {
	if _, err := os.Lstat(to); err == nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: fs.ErrExist}
	}
	return os.Rename(from, to)
}
