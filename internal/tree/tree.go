// Package tree moves a file, a symlink or a folder with all that is in it from
// one form to another: a disk, a byte stream, a DAG. A source calls a [Sink]
// once for each entry, depth first, so nothing needs the whole tree in memory.
package tree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"time"
)

// Limits on a tree from any source.
const (
	MaxDepth     = 4096
	MaxNameBytes = 4096 // of a name or a symlink's target
)

// Meta is what is kept of an entry beside its content, if the user asks.
type Meta struct {
	HasMode bool
	// Mode is the permission bits, with setuid, setgid and sticky.
	Mode fs.FileMode
	// Time is the modification time, or zero.
	Time time.Time
}

// Sink takes in one tree. The top entry's name is empty.
type Sink interface {
	// File reads content to its end.
	File(name string, meta Meta, content io.Reader) error
	Symlink(name string, meta Meta, target string) error
	// Enter starts a folder, which holds the entries up to the matching Leave.
	Enter(name string, meta Meta) error
	Leave() error
}

// ErrUnsafeName marks a name that would lead out of its folder.
var ErrUnsafeName = errors.New("unsafe name")

// CheckName accepts what can be one entry of a folder.
func CheckName(name string) error {
	isOneElement := name != "." && filepath.IsLocal(name) && !strings.ContainsAny(name, "/\x00"+string(filepath.Separator))
	if !isOneElement || len(name) > MaxNameBytes {
		return fmt.Errorf("%w: a folder has an entry called %.100q", ErrUnsafeName, name)
	}
	return nil
}

// ErrNotAFile is the answer of [Content] to a folder or a symlink.
var ErrNotAFile = errors.New("not a plain file")

// Content is a sink that writes a single file's bytes to W.
type Content struct{ W io.Writer }

// File implements [Sink].
func (c Content) File(_ string, _ Meta, content io.Reader) error {
	_, err := io.Copy(c.W, content)
	return err
}

// Symlink implements [Sink].
func (Content) Symlink(_ string, _ Meta, target string) error {
	return fmt.Errorf("%w: it is a symlink to %q", ErrNotAFile, target)
}

// Enter implements [Sink].
func (Content) Enter(string, Meta) error { return fmt.Errorf("%w: it is a folder", ErrNotAFile) }

// Leave implements [Sink].
func (Content) Leave() error { return ErrNotAFile }

// Discard is a sink that reads everything and keeps nothing.
type Discard struct{}

// File implements [Sink].
func (Discard) File(_ string, _ Meta, content io.Reader) error {
	_, err := io.Copy(io.Discard, content)
	return err
}

// Symlink implements [Sink].
func (Discard) Symlink(string, Meta, string) error { return nil }

// Enter implements [Sink].
func (Discard) Enter(string, Meta) error { return nil }

// Leave implements [Sink].
func (Discard) Leave() error { return nil }

// special pairs Go's bits for setuid, setgid and sticky with those of Unix.
var special = map[fs.FileMode]uint32{fs.ModeSetuid: 0o4000, fs.ModeSetgid: 0o2000, fs.ModeSticky: 0o1000}

// UnixMode returns the twelve mode bits as Unix numbers them.
func (m Meta) UnixMode() uint32 {
	bits := uint32(m.Mode.Perm())
	for mode, bit := range special {
		if m.Mode&mode != 0 {
			bits |= bit
		}
	}
	return bits
}

// SetUnixMode is the reverse of [Meta.UnixMode].
func (m *Meta) SetUnixMode(bits uint32) {
	m.HasMode, m.Mode = true, fs.FileMode(bits)&fs.ModePerm
	for mode, bit := range special {
		if bits&bit != 0 {
			m.Mode |= mode
		}
	}
}
