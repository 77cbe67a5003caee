package testkit

import (
	"crypto/sha256"
	"fmt"
	"io"
	"strings"

	"peerd/internal/tree"
)

// Recorder is a [tree.Sink] that describes each entry in a line.
type Recorder struct{ strings.Builder }

func (r *Recorder) line(kind, name string, meta tree.Meta, rest string) error {
	_, err := fmt.Fprintf(r, "%s %q %v %v %s %s\n", kind, name, meta.HasMode, meta.Mode, meta.Time.UTC(), rest)
	return err
}

// File implements [tree.Sink].
func (r *Recorder) File(name string, meta tree.Meta, content io.Reader) error {
	hash := sha256.New()
	if _, err := io.Copy(hash, content); err != nil {
		return err
	}
	return r.line("file", name, meta, fmt.Sprintf("%x", hash.Sum(nil)))
}

// Symlink implements [tree.Sink].
func (r *Recorder) Symlink(name string, meta tree.Meta, target string) error {
	return r.line("symlink", name, meta, fmt.Sprintf("%q", target))
}

// Enter implements [tree.Sink].
func (r *Recorder) Enter(name string, meta tree.Meta) error { return r.line("enter", name, meta, "") }

// Leave implements [tree.Sink].
func (r *Recorder) Leave() error { return r.line("leave", "", tree.Meta{}, "") }
