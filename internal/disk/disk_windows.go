package disk

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// NoWait is the flag that keeps opening a pipe from blocking.
const NoWait = 0

// Free returns the bytes that can still be written on dir's file system, and how
// many more files can be made there. The usual file systems here set no limit to those.
func Free(dir string) (bytes, inodes int64, err error) {
	var free uint64
	name, err := windows.UTF16PtrFromString(dir)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	}
	if err != nil {
		return 0, 0, &fs.PathError{Op: "free space of", Path: dir, Err: err}
	}
	return int64(free), math.MaxInt64, nil
}

// Allocated returns the space that a file takes. A file that is gone takes none.
func Allocated(path string) int64 {
	info, err := os.Lstat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

// SetTime sets the modification time of an entry of dir. Symlinks keep the time
// of their creation here.
func SetTime(dir *os.Root, name string, mtime time.Time) error {
	info, err := dir.Lstat(name)
	if err != nil || info.Mode()&fs.ModeSymlink != 0 {
		return err
	}
	return dir.Chtimes(name, time.Time{}, mtime)
}

// CopyOwner does nothing: an entry gets its rights from its folder here.
func CopyOwner(*os.Root, string, fs.FileInfo) {}

// TryLock locks f until it is closed, unless another open file has the lock.
func TryLock(f *os.File) (locked bool, err error) {
	const flags = windows.LOCKFILE_EXCLUSIVE_LOCK | windows.LOCKFILE_FAIL_IMMEDIATELY
	err = windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, new(windows.Overlapped))
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return false, nil
	}
	return err == nil, err
}

// SyncDir does nothing: a folder cannot be flushed here.
func SyncDir(string) error { return nil }

// startsDevice is never so: a mounted volume is a link here, and goes without what it leads to.
func startsDevice(string) bool { return false }
