//go:build unix && !linux

package disk

import (
	"math"

	"golang.org/x/sys/unix"
)

// freeInodes returns how many more files can be made. The usual file systems here set no limit.
func freeInodes(*unix.Statfs_t) int64 { return math.MaxInt64 }
