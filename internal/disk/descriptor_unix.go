//go:build unix

package disk

import (
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// maxLinks is how many symlinks in a row the kernel follows.
const maxLinks = 40

// descriptor returns the descriptor of this process that path names, such as 1
// for /dev/stdout, /dev/fd/1, /proc/self/fd/1 or a symlink to one of those.
func descriptor(path string) (fd int, ok bool) {
	for range maxLinks {
		dir, name := filepath.Split(path)
		if fd, err := strconv.Atoi(name); err == nil && listsDescriptors(dir) {
			return fd, true
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		path = target
		if !filepath.IsAbs(target) {
			path = dir + target
		}
	}
	return 0, false
}

func listsDescriptors(dir string) bool {
	resolved, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return false
	}
	own, _ := filepath.EvalSymlinks("/proc/self") // it is empty on a system without /proc
	ofThread, _ := filepath.Match(own+"/task/*/fd", resolved)
	return resolved == "/dev/fd" || own != "" && (resolved == own+"/fd" || ofThread)
}

func duplicate(fd int, name string) (*os.File, error) {
	copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return os.NewFile(uintptr(copied), name), nil
}
