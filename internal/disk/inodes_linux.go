package disk

import (
	"math"

	"golang.org/x/sys/unix"
)

// freeInodes returns how many more files can be made on a file system.
func freeInodes(st *unix.Statfs_t) int64 {
	if st.Files == 0 { // btrfs and others make inodes as they need them
		return math.MaxInt64
	}
	return int64(min(st.Ffree, math.MaxInt64))
}
