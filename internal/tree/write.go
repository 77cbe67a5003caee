package tree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"peerd/internal/disk"
)

// Target is a sink that builds a tree beside its final name, and moves it
// there only when it is whole.
//
// Every entry is created exclusively, by a checked name, through the handle of
// a folder that Target itself made. So nothing is ever written through a
// symlink or outside the tree.
type Target struct {
	path    string
	shown   string // the path as the user gave it
	force   bool
	isFile  bool     // the top entry has come, and is no folder
	staging *staging // has the top entry's name until Commit; nil before that entry
	// replaced is set once the new tree has the path. The old one then has the temporary name.
	replaced bool
	open     []folder // the target's parent, then the folders being filled
}

type folder struct {
	entry
	dir *os.Root
	// oldDir is the folder that this one replaces, or nil.
	oldDir *os.Root
}

// entry is a file, a symlink or a folder that is being created.
type entry struct {
	parent *os.Root
	name   string
	meta   Meta
	// old is the entry of the same kind that this one replaces, or nil.
	old fs.FileInfo
}

// NewTarget prepares to create path. The caller must close the result.
func NewTarget(path string, force bool) (*Target, error) {
	abs, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	t := &Target{path: abs, shown: path, force: force}
	if err := t.checkExisting(); err != nil {
		return nil, err
	}
	parent, err := os.OpenRoot(filepath.Dir(abs))
	if err != nil {
		return nil, fmt.Errorf("cannot create %s: %w", path, err)
	}
	t.open = []folder{{dir: parent, oldDir: parent}}
	return t, nil
}

// place returns where an entry of some kind goes. If it comes without a mode,
// it gets that of the entry which it replaces, so that a secret stays one.
func (t *Target) place(name string, kind fs.FileMode, meta Meta) (e entry, err error) {
	current := t.open[len(t.open)-1]
	e = entry{parent: current.dir, name: name, meta: meta}
	if len(t.open) > 1 {
		err = CheckName(name)
	} else {
		name = filepath.Base(t.path)
		e.name, err = t.stage(kind)
	}
	mayReplace := t.force && current.oldDir != nil
	if err != nil || !mayReplace {
		return e, err
	}
	if old, err := current.oldDir.Lstat(name); err == nil && old.Mode().Type() == kind {
		e.old = old
	}
	if e.old != nil && !meta.HasMode {
		e.meta.HasMode, e.meta.Mode = true, e.old.Mode()&^fs.ModeType
	}
	return e, nil
}

// stage returns the top entry's temporary name.
func (t *Target) stage(kind fs.FileMode) (name string, err error) {
	t.isFile = !kind.IsDir()
	if err := t.checkKind(); err != nil {
		return "", err
	}
	if t.staging == nil {
		t.staging, err = newStaging(t.open[0].dir, filepath.Base(t.path))
	}
	if err != nil {
		return "", t.explain("", err)
	}
	return t.staging.name(), nil
}

// File implements [Sink]. Where the content has whole pages of zeros, the file has holes.
func (t *Target) File(name string, meta Meta, content io.Reader) error {
	e, err := t.place(name, 0, meta)
	if err != nil {
		return err
	}
	f, err := e.parent.OpenFile(e.name, os.O_WRONLY|os.O_CREATE|os.O_EXCL|disk.NoWait, initialMode(e.meta, 0o666))
	if err != nil {
		return t.explain(e.name, err)
	}
	sparse := disk.NewSparseWriter(f)
	_, err = io.Copy(sparse, content)
	if err == nil {
		err = sparse.Finish()
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return t.explain(e.name, err)
	}
	// A stranger's file must not run as whoever fetched it.
	e.meta.Mode &^= fs.ModeSetuid | fs.ModeSetgid
	return t.explain(e.name, e.restore())
}

// Symlink implements [Sink].
func (t *Target) Symlink(name string, meta Meta, target string) error {
	e, err := t.place(name, fs.ModeSymlink, meta)
	if err != nil {
		return err
	}
	if err := e.parent.Symlink(target, e.name); err != nil {
		return t.explain(e.name, err)
	}
	e.meta.HasMode = false // a chmod would reach what the link points to
	return t.explain(e.name, e.restore())
}

// Enter implements [Sink].
func (t *Target) Enter(name string, meta Meta) error {
	e, err := t.place(name, fs.ModeDir, meta)
	if err != nil {
		return err
	}
	if err := e.makeFolder(); err != nil {
		return t.explain(e.name, err)
	}
	f := folder{entry: e}
	f.dir, err = e.parent.OpenRoot(e.name)
	if err != nil {
		return t.explain(e.name, err)
	}
	if e.old != nil {
		f.oldDir, _ = t.open[len(t.open)-1].oldDir.OpenRoot(e.old.Name()) // an unreadable folder passes no modes on
	}
	t.open = append(t.open, f)
	return nil
}

func (e entry) makeFolder() error {
	if err := e.parent.Mkdir(e.name, initialMode(e.meta, 0o777)); err != nil || !e.meta.HasMode {
		return err
	}
	// The folder has to be filled, even under a umask that takes rights from the owner.
	info, err := e.parent.Lstat(e.name)
	if err != nil || info.Mode().Perm() == 0o700 {
		return err
	}
	return e.parent.Chmod(e.name, info.Mode()|0o700)
}

// Leave implements [Sink].
func (t *Target) Leave() error {
	done := t.open[len(t.open)-1]
	t.open = t.open[:len(t.open)-1]
	done.close()
	return t.explain(done.name, done.restore())
}

func (f folder) close() {
	f.dir.Close()
	if f.oldDir != nil {
		f.oldDir.Close()
	}
}

// initialMode keeps an entry private until its own mode is set.
func initialMode(meta Meta, usual fs.FileMode) fs.FileMode {
	if meta.HasMode {
		return usual & 0o700
	}
	return usual
}

// restore gives a finished entry its time, its mode and the owner of what it replaces.
func (e entry) restore() error {
	if !e.meta.Time.IsZero() {
		if err := disk.SetTime(e.parent, e.name, e.meta.Time); err != nil {
			return err
		}
	}
	if e.old != nil {
		disk.CopyOwner(e.parent, e.name, e.old)
	}
	if e.meta.HasMode {
		return e.parent.Chmod(e.name, e.meta.Mode)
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

// Close removes whatever was not committed, or else what Commit has replaced.
func (t *Target) Close() error {
	for _, f := range t.open[1:] {
		f.close()
	}
	defer t.open[0].dir.Close()
	if t.staging == nil {
		return nil
	}
	err := t.staging.release()
	switch {
	case err == nil:
		return nil
	case t.replaced:
		return fmt.Errorf("%s was replaced, but some of its old content is left in %s (%w); delete that folder by hand", t.shown, t.stagedPath(), err)
	}
	return fmt.Errorf("could not clear away %s (%w); the next get into that folder tries again", t.stagedPath(), err)
}
