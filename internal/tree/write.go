package tree

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"peerd/internal/disk"
)

// ErrExists means that a target is there already and may not be replaced.
var ErrExists = errors.New("already exists")

// Target is a sink that builds a tree beside its final name, and moves it
// there only when it is whole.
//
// Every entry is created exclusively, by a checked name, through the handle of
// a folder that Target itself made. So nothing is ever written through a
// symlink or outside the tree.
type Target struct {
	path  string
	force bool
	temp  string   // the top entry's name until Commit
	open  []folder // the target's parent, then the folders being filled
}

type folder struct {
	dir  *os.Root
	name string
	meta Meta
}

// NewTarget prepares to create path. The caller must close the result.
func NewTarget(path string, force bool) (*Target, error) {
	abs, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if existing, err := os.Lstat(abs); err == nil && !force {
		return nil, fmt.Errorf("%s %w", path, ErrExists)
	} else if err == nil && holdsWorkingFolder(existing) {
		return nil, fmt.Errorf("refusing to replace %s, which holds the current folder; name a new path inside it", path)
	}
	parent, err := os.OpenRoot(filepath.Dir(abs))
	if err != nil {
		return nil, fmt.Errorf("cannot create %s: %w", path, err)
	}
	return &Target{path: abs, force: force, temp: tempName(), open: []folder{{dir: parent}}}, nil
}

func tempName() string { return ".peerd-" + rand.Text()[:10] + ".part" }

func holdsWorkingFolder(info fs.FileInfo) bool {
	dir, err := os.Getwd()
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	for previous := ""; err == nil && dir != previous; previous, dir = dir, filepath.Dir(dir) {
		if above, err := os.Lstat(dir); err == nil && os.SameFile(info, above) {
			return true
		}
	}
	return false
}

// place returns where an entry goes.
func (t *Target) place(name string, isFolder bool) (*os.Root, string, error) {
	dir := t.open[len(t.open)-1].dir
	if len(t.open) > 1 {
		return dir, name, CheckName(name)
	}
	if !isFolder {
		if info, err := os.Lstat(t.path); err == nil && info.IsDir() {
			if entries, _ := os.ReadDir(t.path); len(entries) > 0 {
				return nil, "", fmt.Errorf("refusing to replace the folder %s with a single file; name a path inside it", t.path)
			}
		}
	}
	return dir, t.temp, nil
}

// File implements [Sink].
func (t *Target) File(name string, meta Meta, content io.Reader) error {
	dir, name, err := t.place(name, false)
	if err != nil {
		return err
	}
	f, err := dir.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL|disk.NoWait, initialMode(meta, 0o666))
	if err != nil {
		return t.explain(name, err)
	}
	_, err = io.Copy(disk.Stream(f), content)
	if err = errors.Join(err, f.Close()); err != nil {
		return t.explain(name, err)
	}
	// A stranger's file must not run as whoever fetched it.
	meta.Mode &^= fs.ModeSetuid | fs.ModeSetgid
	return t.explain(name, restore(dir, name, meta))
}

// Symlink implements [Sink].
func (t *Target) Symlink(name string, meta Meta, target string) error {
	dir, name, err := t.place(name, false)
	if err != nil {
		return err
	}
	if err = dir.Symlink(target, name); err == nil && !meta.Time.IsZero() {
		err = disk.SetLinkTime(dir, name, meta.Time)
	}
	return t.explain(name, err)
}

// Enter implements [Sink].
func (t *Target) Enter(name string, meta Meta) error {
	dir, name, err := t.place(name, true)
	if err != nil {
		return err
	}
	if err := dir.Mkdir(name, initialMode(meta, 0o777)); err != nil {
		return t.explain(name, err)
	}
	sub, err := dir.OpenRoot(name)
	if err != nil {
		return t.explain(name, err)
	}
	t.open = append(t.open, folder{dir: sub, name: name, meta: meta})
	return nil
}

// Leave implements [Sink].
func (t *Target) Leave() error {
	done := t.open[len(t.open)-1]
	t.open = t.open[:len(t.open)-1]
	return t.explain(done.name, errors.Join(done.dir.Close(), restore(t.open[len(t.open)-1].dir, done.name, done.meta)))
}

// initialMode keeps an entry private until its own mode is set.
func initialMode(meta Meta, usual fs.FileMode) fs.FileMode {
	if meta.HasMode {
		return usual & 0o700
	}
	return usual
}

func restore(dir *os.Root, name string, meta Meta) error {
	if !meta.Time.IsZero() {
		if err := dir.Chtimes(name, time.Time{}, meta.Time); err != nil {
			return err
		}
	}
	if meta.HasMode {
		return dir.Chmod(name, meta.Mode)
	}
	return nil
}

// explain names a failed entry by its final path, not its temporary one.
func (t *Target) explain(name string, err error) error {
	pathErr, ok := errors.AsType[*fs.PathError](err)
	if !ok {
		return err
	}
	path := t.path
	if len(t.open) > 1 {
		for _, f := range t.open[2:] {
			path = filepath.Join(path, f.name)
		}
		path = filepath.Join(path, name)
	}
	return &fs.PathError{Op: "write", Path: path, Err: pathErr.Err}
}

// Commit gives the finished tree its name.
func (t *Target) Commit() error {
	parent := t.open[0].dir
	temp := filepath.Join(parent.Name(), t.temp)
	err := disk.RenameNew(temp, t.path)
	switch {
	case !errors.Is(err, fs.ErrExist):
		return err
	case !t.force:
		return fmt.Errorf("%s %w", t.path, ErrExists)
	case os.Rename(temp, t.path) == nil:
		return nil
	}
	// A folder is involved, so the old entry has to step aside first.
	old := tempName()
	if err := parent.Rename(filepath.Base(t.path), old); err != nil {
		return err
	}
	if err := os.Rename(temp, t.path); err != nil {
		return errors.Join(err, parent.Rename(old, filepath.Base(t.path)))
	}
	return removeAll(parent, old)
}

// Close removes whatever was not committed.
func (t *Target) Close() error {
	for _, f := range t.open[1:] {
		f.dir.Close()
	}
	parent := t.open[0].dir
	defer parent.Close()
	return removeAll(parent, t.temp)
}

// removeAll also gets through folders that are read-only.
func removeAll(dir *os.Root, name string) error {
	if dir.RemoveAll(name) == nil {
		return nil
	}
	_ = fs.WalkDir(dir.FS(), name, func(path string, e fs.DirEntry, err error) error {
		if err == nil && e.IsDir() {
			_ = dir.Chmod(path, 0o700) // RemoveAll reports what is still in the way
		}
		return nil
	})
	return dir.RemoveAll(name)
}
