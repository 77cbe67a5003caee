package disk

import (
	"io/fs"
	"syscall"
	"time"
)

// ChangeTime returns when a file's content or attributes last changed. Unlike
// the modification time, no program can set it.
func ChangeTime(info fs.FileInfo) time.Time {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return time.Unix(st.Ctim.Unix())
	}
	return info.ModTime()
}
