//go:build !linux

package disk

import (
	"io"
	"os"
)

// Stream returns f, whose caching is left to the system.
func Stream(f *os.File) io.Writer { return f }

// Reader reads files, and leaves their caching to the system.
type Reader struct{}

// NewReader returns a reader that is safe for concurrent use.
func NewReader() *Reader { return &Reader{} }

// Read fills p from the start of f.
func (*Reader) Read(f *os.File, p []byte) error {
	_, err := f.ReadAt(p, 0)
	return err
}
