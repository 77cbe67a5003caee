package disk

import (
	"io/fs"
	"os"
)

// IsStream reports whether path is to be written into and never replaced: a
// pipe, a character device, or a name for a descriptor of this process.
func IsStream(path string) bool {
	if _, isDescriptor := descriptor(path); isDescriptor {
		return true
	}
	info, err := os.Stat(path)
	return err == nil && info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) != 0
}

// OpenStream opens for writing a path that [IsStream].
func OpenStream(path string) (*os.File, error) {
	// Opening a descriptor anew would start at the file's beginning, whatever the
	// shell has written there or asked for with >>, and would fail for a socket.
	if fd, isDescriptor := descriptor(path); isDescriptor {
		return duplicate(fd, path)
	}
	return os.OpenFile(path, os.O_WRONLY, 0)
}
