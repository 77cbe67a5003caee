package tree

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"peerd/internal/disk"
	"peerd/internal/local"
)

// ErrExists means that a target is there already and may not be replaced.
var ErrExists = errors.New("already exists")

// ExistsError is the [ErrExists] of one path.
type ExistsError struct{ Path string }

func (e *ExistsError) Error() string { return e.Path + " " + ErrExists.Error() }
func (e *ExistsError) Unwrap() error { return ErrExists }

// checkExisting returns why what is at the target's path, if anything, may not be replaced.
func (t *Target) checkExisting() error {
	existing, err := os.Lstat(t.path)
	if err != nil {
		return nil //nolint:nilerr // whatever else is wrong with the path shows when it is written
	}
	if !t.force {
		return &ExistsError{t.shown}
	}
	if existing.Mode()&(fs.ModeDevice|fs.ModeSocket) != 0 {
		return fmt.Errorf("refusing to replace %s: %w", t.shown, unsupported(existing.Mode()))
	}
	if dir, entry := local.DataDirAround(t.path); local.IsVital(entry) {
		return fmt.Errorf("refusing to replace %s, which is part of the peerd data folder %s", t.shown, dir)
	}
	if !existing.IsDir() {
		return nil
	}
	if holdsWorkingFolder(existing) {
		return fmt.Errorf("refusing to replace %s, which holds the current folder; name a new path inside it", t.shown)
	}
	if dir := findDataDir(t.path); dir != "" {
		return fmt.Errorf("refusing to replace %s: that would delete the peerd data folder %s", t.shown, dir)
	}
	return nil
}

// checkKind keeps a single file from replacing a folder with entries, which is
// what a user who means "into this folder" would ask for by mistake.
func (t *Target) checkKind() error {
	if info, err := os.Lstat(t.path); err == nil && info.IsDir() && t.isFile {
		if entries, _ := os.ReadDir(t.path); len(entries) > 0 {
			return fmt.Errorf("refusing to replace the folder %s with a single file; name a path inside it, or use --into", t.path)
		}
	}
	return nil
}

func holdsWorkingFolder(info fs.FileInfo) bool {
	dir, err := local.RealPath("")
	for previous := ""; err == nil && dir != previous; previous, dir = dir, filepath.Dir(dir) {
		if above, err := os.Lstat(dir); err == nil && os.SameFile(info, above) {
			return true
		}
	}
	return false
}

// findDataDir returns a peer's data folder at or below dir, or "" if it finds none.
func findDataDir(dir string) string {
	entries, _ := os.ReadDir(dir)
	if isDataDir(entries) {
		return dir
	}
	for _, e := range entries {
		if !e.IsDir() {
			continue
		}
		if found := findDataDir(filepath.Join(dir, e.Name())); found != "" {
			return found
		}
	}
	return ""
}

// Lost returns the entries that [Target.Commit] would delete and the finished
// tree does not have, as paths below the target. A folder stands for all in it.
func (t *Target) Lost() []string {
	if !t.force {
		return nil
	}
	return lacking(t.path, t.stagedPath(), "")
}

// lacking lists the entries below the folder old that the tree at fresh has no
// entry for, or only a file where old has a folder with entries.
func lacking(old, fresh, rel string) (lost []string) {
	if info, err := os.Lstat(filepath.Join(old, rel)); err != nil || !info.IsDir() {
		return nil
	}
	entries, _ := os.ReadDir(filepath.Join(old, rel))
	for _, e := range entries {
		child := path.Join(rel, e.Name())
		counterpart, err := os.Lstat(filepath.Join(fresh, child))
		switch {
		case err != nil, e.IsDir() && !counterpart.IsDir():
			lost = append(lost, child)
		case e.IsDir():
			lost = append(lost, lacking(old, fresh, child)...)
		}
	}
	return lost
}

func (t *Target) stagedPath() string { return filepath.Join(filepath.Dir(t.path), t.staging.name()) }

// Commit gives the finished tree its name.
func (t *Target) Commit() error {
	err := disk.RenameNew(t.stagedPath(), t.path)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	// The get may have taken hours, so what is there now need not be what was checked.
	if err := cmp.Or(t.checkExisting(), t.checkKind()); err != nil {
		return err
	}
	return t.replace()
}

// replace puts the new tree in the place of the old. Whenever a kill or a power
// cut comes, one of the two is there, whole.
func (t *Target) replace() error {
	staged, parent := t.stagedPath(), filepath.Dir(t.path)
	if err := disk.SyncTree(staged); err != nil {
		return fmt.Errorf("cannot write %s: %w", t.shown, err)
	}
	if os.Rename(staged, t.path) == nil {
		return nil
	}
	// A folder is involved, and a rename does not replace one.
	if disk.Exchange(staged, t.path) == nil {
		return disk.SyncDir(parent) // Close then removes the old tree, which has the staged name
	}
	// Without an exchange the old tree has to step aside first. It does so under a
	// name that no sweep removes, since for a moment it is the only one in reach.
	aside := filepath.Join(parent, ".peerd-"+rand.Text()[:10]+".old")
	if err := os.Rename(t.path, aside); err != nil {
		return err
	}
	if err := os.Rename(staged, t.path); err != nil {
		return errors.Join(err, os.Rename(aside, t.path))
	}
	if err := disk.SyncDir(parent); err != nil {
		return err
	}
	return os.Rename(aside, staged)
}
