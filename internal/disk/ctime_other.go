//go:build !linux

package disk

import (
	"io/fs"
	"time"
)

// ChangeTime returns the modification time, which stands in for the time of any change here.
func ChangeTime(info fs.FileInfo) time.Time { return info.ModTime() }
