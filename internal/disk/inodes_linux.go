package disk

import (
	"io/fs"
	"math"

	"golang.org/x/sys/unix"
)

// FreeInodes returns how many more files can be made on dir's file system.
func FreeInodes(dir string) (int64, error) {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if st.Files == 0 { // btrfs and others make inodes as they need them
		return math.MaxInt64, nil
	}
	return int64(min(st.Ffree, math.MaxInt64)), nil
}
