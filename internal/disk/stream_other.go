//go:build !linux

package disk

import (
	"io"
	"os"
)

// Stream returns f, whose caching is left to the system.
func Stream(f *os.File) io.Writer { return f }
