package disk

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// SyncTree makes a file, a symlink, or a folder with all that is in it durable.
func SyncTree(path string) error {
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
		if f, err := os.Open(path); err == nil {
			return errors.Join(f.Sync(), f.Close())
		}
	}
	// One sync of the whole file system is far quicker than one for each of many
	// files, and reaches those whose modes forbid opening them.
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer parent.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(parent.Fd())))
}
