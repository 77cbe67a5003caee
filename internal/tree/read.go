package tree

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"peerd/internal/disk"
	"peerd/internal/local"
)

// Source is a tree on disk. Symlinks are never followed.
type Source struct {
	Path string
	// Preserve includes modes and times.
	Preserve bool
	// Exclude leaves entries out. A glob without a slash matches a name at any
	// depth; one with a slash matches the path below Path; one that ends in a
	// slash matches folders only.
	Exclude []string
	// Skipped is told of each entry that cannot be read or stored. It may be nil.
	Skipped func(path string, cause error)
	// Changed is told of each file that changed while it was read, so that what
	// was sent may be neither its old content nor its new. If it is nil, a file
	// that has shrunk is an error, since zeros may have been sent for its end.
	Changed func(path string)
}

// ErrLeftOut marks an entry that no put would take, such as a socket, as
// opposed to one that could not be read this time.
var ErrLeftOut = errors.New("it is never put")

// leftOut is an [ErrLeftOut] that gives its own reason.
type leftOut string

func (l leftOut) Error() string      { return string(l) }
func (leftOut) Is(target error) bool { return target == ErrLeftOut }

const (
	errDataDir = leftOut("it is a peerd data folder, which holds a peer's secret keys")
	errSecret  = leftOut("it is one of a peer's secret keys")
)

// CheckGlob accepts what [Source.Exclude] can use.
func CheckGlob(glob string) error {
	if glob == "" || !doublestar.ValidatePattern(glob) {
		return fmt.Errorf("%q is not a valid glob", glob)
	}
	return nil
}

// Read sends the tree to sink. If Path itself is a pipe, it is read as a file.
func (s Source) Read(ctx context.Context, sink Sink) error {
	info, err := s.stat()
	if err != nil {
		return err
	}
	switch mode := info.Mode(); {
	case mode.IsDir():
		dir, entries, err := listFolder(os.OpenRoot(s.Path))
		if errors.Is(err, errDataDir) {
			return fmt.Errorf("refusing to put %s: %w", s.Path, err)
		}
		if err != nil {
			return err
		}
		return s.readFolder(ctx, sink, dir, entries, "", s.meta(info))
	case mode&fs.ModeSymlink != 0:
		target, err := os.Readlink(s.Path)
		if err != nil {
			return err
		}
		return sink.Symlink("", s.meta(info), target)
	case mode.IsRegular(), mode&fs.ModeNamedPipe != 0:
		if _, entry := local.DataDirAround(s.Path); local.IsSecret(entry) {
			return fmt.Errorf("refusing to put %s: %w", s.Path, errSecret)
		}
		f, err := os.Open(s.Path)
		if err != nil {
			return err
		}
		defer f.Close()
		return s.ReadFile(sink, f)
	}
	return fmt.Errorf("%s: %w", s.Path, unsupported(info.Mode()))
}

// ReadFile sends what is left of f as the whole tree. f stands for Path, and
// may be a pipe or a terminal.
func (s Source) ReadFile(sink Sink, f *os.File) error { return s.sendFile(sink, f, "") }

// sendFile sends an open file, and then looks whether it has changed meanwhile.
func (s Source) sendFile(sink Sink, f *os.File, rel string) error {
	before, err := f.Stat()
	if err != nil {
		return err
	}
	if err := sink.File(lastElement(rel), s.meta(before), f); err != nil {
		return err
	}
	if !before.Mode().IsRegular() {
		return nil
	}
	path := filepath.Join(s.Path, rel)
	switch after, err := f.Stat(); {
	case err != nil:
		return err
	case s.Changed != nil && differ(before, after):
		s.Changed(path)
	case after.Size() < before.Size():
		return &fs.PathError{Op: "read", Path: path, Err: errors.New("it shrank while it was being read")}
	}
	return nil
}

// differ compares two states of one open file. The change time also shows a
// writer that puts the modification time back, and a rename over the file.
func differ(before, after fs.FileInfo) bool {
	if before.Size() != after.Size() || !before.ModTime().Equal(after.ModTime()) {
		return true
	}
	return !disk.ChangeTime(before).Equal(disk.ChangeTime(after))
}

// lastElement is the name of the entry at rel, which for the top is empty.
func lastElement(rel string) string { return rel[strings.LastIndex(rel, "/")+1:] }

// stat looks through the links by which a shell passes an open file.
func (s Source) stat() (fs.FileInfo, error) {
	dir := filepath.Dir(s.Path)
	isDescriptor := s.Path == "/dev/stdin" || dir == "/dev/fd" || dir == "/proc/self/fd"
	if isDescriptor {
		return os.Stat(s.Path)
	}
	return os.Lstat(s.Path)
}

// Size adds up the files' sizes. It is a guess: it passes over what it cannot
// read, and knows nothing of pipes.
func (s Source) Size(ctx context.Context) (size int64) {
	if info, err := s.stat(); err != nil || !info.IsDir() {
		if err == nil && info.Mode().IsRegular() {
			size = info.Size()
		}
		return size
	}
	var add func(rel string)
	add = func(rel string) {
		entries, _ := os.ReadDir(filepath.Join(s.Path, rel))
		if isDataDir(entries) {
			return
		}
		for _, e := range entries {
			switch child := path.Join(rel, e.Name()); {
			case ctx.Err() != nil, s.excludes(child, e.IsDir()):
			case e.IsDir():
				add(child)
			case e.Type().IsRegular():
				if info, err := e.Info(); err == nil {
					size += info.Size()
				}
			}
		}
	}
	add("")
	return size
}

// isDataDir takes a folder's entries, sorted by name.
func isDataDir(entries []fs.DirEntry) bool {
	return local.IsDataDir(func(name string) bool {
		_, found := slices.BinarySearchFunc(entries, name, func(e fs.DirEntry, name string) int { return strings.Compare(e.Name(), name) })
		return found
	})
}

// listFolder returns the entries by name, and closes dir if it fails. It
// refuses a peer's data folder, since every peer can read what is put.
func listFolder(dir *os.Root, err error) (*os.Root, []fs.DirEntry, error) {
	if err != nil {
		return nil, nil, err
	}
	entries, err := fs.ReadDir(dir.FS(), ".")
	if err == nil && isDataDir(entries) {
		err = errDataDir
	}
	if err != nil {
		return nil, nil, errors.Join(err, dir.Close())
	}
	return dir, entries, nil
}

// readFolder closes dir. Entries are opened relative to their folder, so a
// path may be longer than the system allows in one piece.
func (s Source) readFolder(ctx context.Context, sink Sink, dir *os.Root, entries []fs.DirEntry, rel string, meta Meta) error {
	defer dir.Close()
	if err := sink.Enter(lastElement(rel), meta); err != nil {
		return err
	}
	for _, e := range entries {
		if err := ctx.Err(); err != nil {
			return err
		}
		child := path.Join(rel, e.Name())
		if s.excludes(child, e.IsDir()) {
			continue
		}
		send, err := s.open(ctx, dir, e, child)
		if err != nil {
			s.skip(child, err)
		} else if err := send(sink); err != nil {
			return err
		}
	}
	return sink.Leave()
}

// open does all that can fail without harm to the rest of the tree, and
// returns the step that sends the entry.
func (s Source) open(ctx context.Context, dir *os.Root, e fs.DirEntry, rel string) (func(Sink) error, error) {
	name := e.Name()
	info, err := e.Info()
	if err != nil {
		return nil, err
	}
	meta := s.meta(info)
	switch mode := info.Mode(); {
	case mode.IsDir():
		if strings.Count(rel, "/")+2 >= MaxDepth {
			return nil, fmt.Errorf("it is nested more than %d folders deep", MaxDepth-2)
		}
		sub, entries, err := listFolder(dir.OpenRoot(name))
		return func(sink Sink) error { return s.readFolder(ctx, sink, sub, entries, rel, meta) }, err
	case mode&fs.ModeSymlink != 0:
		target, err := dir.Readlink(name)
		return func(sink Sink) error { return sink.Symlink(name, meta, target) }, err
	case mode.IsRegular():
		f, err := dir.OpenFile(name, os.O_RDONLY|disk.NoWait, 0)
		return func(sink Sink) error {
			defer f.Close()
			return s.sendFile(sink, f, rel)
		}, err
	}
	return nil, unsupported(info.Mode())
}

func (s Source) skip(rel string, cause error) {
	if pathErr, ok := errors.AsType[*fs.PathError](cause); ok {
		cause = pathErr.Err
	}
	if s.Skipped != nil {
		s.Skipped(filepath.Join(s.Path, rel), cause)
	}
}

func (s Source) meta(info fs.FileInfo) Meta {
	if !s.Preserve || info.Mode()&fs.ModeNamedPipe != 0 {
		return Meta{}
	}
	if info.Mode()&fs.ModeSymlink != 0 {
		return Meta{Time: info.ModTime()}
	}
	return Meta{HasMode: true, Mode: info.Mode() &^ fs.ModeType, Time: info.ModTime()}
}

func (s Source) excludes(rel string, isDir bool) bool {
	return slices.ContainsFunc(s.Exclude, func(glob string) bool {
		glob, foldersOnly := strings.CutSuffix(glob, "/")
		subject := rel
		if !strings.Contains(glob, "/") {
			subject = path.Base(rel)
		}
		glob = strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
		return (isDir || !foldersOnly) && doublestar.MatchUnvalidated(glob, subject)
	})
}

func unsupported(mode fs.FileMode) error {
	switch {
	case mode&fs.ModeSocket != 0:
		return leftOut("it is a socket")
	case mode&fs.ModeNamedPipe != 0:
		return leftOut("it is a named pipe")
	case mode&fs.ModeDevice != 0:
		return leftOut("it is a device")
	}
	return leftOut("it is not a file, a folder or a symlink")
}
