package tree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"peerd/internal/disk"
	"peerd/internal/local"
)

// checkReplaceable returns why not even force may replace the entry at path.
// Each case is a loss that nobody who names a target can have meant.
func checkReplaceable(path string, existing fs.FileInfo) error {
	if existing.Mode()&(fs.ModeDevice|fs.ModeSocket) != 0 {
		return unsupported(existing.Mode())
	}
	if dir, entry := local.DataDirAround(path); local.IsVital(entry) {
		return fmt.Errorf("it is part of the peerd data folder %s", dir)
	}
	if existing.IsDir() && holdsWorkingFolder(existing) {
		return errors.New("it holds the current folder; name a new path inside it")
	}
	parent, err := local.RealPath(filepath.Dir(path))
	if err != nil {
		return err
	}
	switch isMountPoint := disk.IsMountPoint(filepath.Join(parent, existing.Name())); {
	case isMountPoint && existing.IsDir():
		return fmt.Errorf("%w; to write inside it, use --into", disk.ErrMountPoint)
	case isMountPoint:
		return fmt.Errorf("%w; to overwrite its content, use `-o -` and redirect the output", disk.ErrMountPoint)
	}
	return checkDeletable(parent, fs.FileInfoToDirEntry(existing))
}

// checkDeletable looks at and below an entry of dir for a mount point or a peer's data.
func checkDeletable(dir string, e fs.DirEntry) error {
	path := filepath.Join(dir, e.Name())
	if disk.IsMountPoint(path) {
		return fmt.Errorf("something is mounted on %s; unmount it first, or choose another path", path)
	}
	if local.IsStoreEntry(dir, e.Name()) {
		return fmt.Errorf("that would delete files of a peerd store in %s; choose another path", dir)
	}
	if !e.IsDir() {
		return nil
	}
	entries, _ := os.ReadDir(path) // a folder that cannot be read shows nothing
	if isDataDir(entries) {
		return fmt.Errorf("that would delete the peerd data folder %s", path)
	}
	for _, child := range entries {
		if err := checkDeletable(path, child); err != nil {
			return err
		}
	}
	return nil
}

func holdsWorkingFolder(info fs.FileInfo) bool {
	dir, err := local.RealPath("")
	if err != nil {
		return false
	}
	for {
		if above, err := os.Lstat(dir); err == nil && os.SameFile(info, above) {
			return true
		}
		if dir == filepath.Dir(dir) {
			return false
		}
		dir = filepath.Dir(dir)
	}
}
