// Package disk has the file-system operations that differ between systems or
// that the standard library lacks.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	pool "github.com/libp2p/go-buffer-pool"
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
	err := create(temp, data, 0)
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

// Create writes parts to a file, with zeros up to a whole sector, and syncs it.
// It makes the folder if need be. Where it can, it writes past the page cache,
// which saves a copy and spares what is cached.
func Create(path string, parts ...[]byte) error {
	const sector = 4096
	data := parts[0]
	if len(parts) > 1 || len(data)%sector != 0 {
		size := 0
		for _, part := range parts {
			size += len(part)
		}
		data = pool.Get((size + sector - 1) / sector * sector)
		defer pool.Put(data)
		rest := data
		for _, part := range parts {
			rest = rest[copy(rest, part):]
		}
		clear(rest)
	}
	err := create(path, data, direct)
	if errors.Is(err, fs.ErrNotExist) {
		if err = MakeDir(filepath.Dir(path)); err == nil {
			err = create(path, data, direct)
		}
	}
	if errors.Is(err, syscall.EINVAL) { // the file system or the alignment forbids it
		err = create(path, data, 0)
	}
	return err
}

func create(path string, data []byte, flags int) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|NoWait|flags, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Sync(), f.Close())
}

// renameIfAbsent is RenameNew where the system cannot do it in one step.
func renameIfAbsent(from, to string) error {
	if _, err := os.Lstat(to); err == nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: fs.ErrExist}
	}
	return os.Rename(from, to)
}
