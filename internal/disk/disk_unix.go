//go:build unix

package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// NoWait is the flag that keeps opening a pipe from blocking.
// On a regular file it spares the four system calls in which package os would try it.
const NoWait = unix.O_NONBLOCK

// Free returns the bytes that can still be written on dir's file system, and how many more files can be made there.
func Free(dir string) (bytes, inodes int64, err error) {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	return int64(st.Bavail) * int64(st.Bsize), freeInodes(&st), nil //nolint:unconvert // the types differ between systems
}

// Allocated returns the space that a file takes, which for a sparse one is
// less than its size. A file that is gone takes none.
func Allocated(path string) int64 {
	info, err := os.Lstat(path)
	if err != nil {
		return 0
	}
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return st.Blocks * 512
	}
	return info.Size()
}

// SetTime sets the modification time of an entry of dir, and of a symlink its
// own. Package os cannot do the latter, nor set a time after the year 2262.
func SetTime(dir *os.Root, name string, mtime time.Time) error {
	d, err := dir.OpenFile(".", os.O_RDONLY|NoWait, 0)
	if err != nil {
		return err
	}
	defer d.Close()
	modified, err := unix.TimeToTimespec(mtime)
	if err == nil {
		accessed := unix.NsecToTimespec(time.Now().UnixNano())
		err = unix.UtimesNanoAt(int(d.Fd()), name, []unix.Timespec{accessed, modified}, unix.AT_SYMLINK_NOFOLLOW)
	}
	if err != nil {
		return &fs.PathError{Op: "set the time of", Path: name, Err: err}
	}
	return nil
}

// CopyOwner gives an entry of dir the group and the owner of another, as far as
// this user may: the group if it is one of the user's, and the owner only for root.
func CopyOwner(dir *os.Root, name string, from fs.FileInfo) {
	st, ok := from.Sys().(*syscall.Stat_t)
	if ok && dir.Lchown(name, int(st.Uid), int(st.Gid)) != nil {
		_ = dir.Lchown(name, -1, int(st.Gid)) // if not even that, the entry stays the user's own
	}
}

// TryLock locks f until it is closed, unless another open file has the lock.
func TryLock(f *os.File) (locked bool, err error) {
	err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}

// SyncDir makes a folder's entries durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// startsDevice reports whether path is a folder on another device than its parent.
// Files do not count, since on an overlay they show the device of their layer.
func startsDevice(path string) bool {
	var own, parent unix.Stat_t
	if unix.Lstat(path, &own) != nil || unix.Stat(filepath.Dir(path), &parent) != nil {
		return false
	}
	return own.Mode&unix.S_IFMT == unix.S_IFDIR && own.Dev != parent.Dev
}
