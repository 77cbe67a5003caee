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
	if err := checkReplaceable(t.path, existing); err != nil {
		return fmt.Errorf("refusing to replace %s: %w", t.shown, err)
	}
	return nil
}

// checkKind keeps a single file from replacing a folder with entries, which is
// what a user who means "into this folder" would ask for by mistake.
func (t *Target) checkKind() error {
	info, err := os.Lstat(t.path)
	isFolder := err == nil && info.IsDir()
	if isFolder && t.isFile {
		if entries, _ := os.ReadDir(t.path); len(entries) > 0 {
			return fmt.Errorf("refusing to replace the folder %s with a single file; name a path inside it, or use --into", t.path)
		}
	}
	return nil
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
		t.replaced = true
		return disk.SyncDir(parent)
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
	t.replaced = true
	err := disk.SyncDir(parent)
	if err == nil {
		err = os.Rename(aside, staged)
	}
	if err != nil {
		return fmt.Errorf("%s was replaced, but its old content is left in %s: %w", t.shown, aside, err)
	}
	return nil
}
