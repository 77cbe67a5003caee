package disk

import (
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// NoWait is the flag that keeps opening a pipe from blocking.
const NoWait = 0

// Free returns the bytes that can still be written on dir's file system.
func Free(dir string) (int64, error) {
	var free uint64
	name, err := windows.UTF16PtrFromString(dir)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	}
	if err != nil {
		return 0, &fs.PathError{Op: "free space of", Path: dir, Err: err}
	}
	return int64(free), nil
}

// Allocated returns the space that a file takes. A file that is gone takes none.
func Allocated(path string) int64 {
	info, err := os.Lstat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

// SetLinkTime does nothing: symlinks keep the time of their creation here.
func SetLinkTime(*os.Root, string, time.Time) error { return nil }

// SyncDir does nothing: a folder cannot be flushed here.
func SyncDir(string) error { return nil }
