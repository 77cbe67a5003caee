package local

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
)

// maxSocketPath is what every system allows for a Unix socket's path.
const maxSocketPath = 100

// withShortPath calls use with a path to the socket in dir, however deep dir lies.
func withShortPath[T any](dir string, use func(path string) (T, error)) (result T, err error) {
	dir, err = filepath.Abs(dir)
	if err != nil {
		return result, err
	}
	if path := filepath.Join(dir, socketName); len(path) <= maxSocketPath {
		return use(path)
	}
	shorten := shortenBySymlink
	if runtime.GOOS == "linux" && exists("/proc/self", "fd") {
		shorten = shortenByDescriptor
	}
	short, release, err := shorten(dir)
	if err != nil {
		return result, err
	}
	defer release()
	return use(filepath.Join(short, socketName))
}

// shortenByDescriptor makes no file, so it works on a full disk.
func shortenByDescriptor(dir string) (short string, release func(), err error) {
	f, err := os.Open(dir)
	if err != nil {
		return "", nil, err
	}
	return fmt.Sprint("/proc/self/fd/", f.Fd()), func() { f.Close() }, nil
}

func shortenBySymlink(dir string) (short string, release func(), err error) {
	base := os.TempDir()
	if len(base) > maxSocketPath/2 {
		base = "/tmp"
	}
	temp, err := os.MkdirTemp(base, "peerd")
	if err != nil {
		return "", nil, err
	}
	link := filepath.Join(temp, "d")
	release = func() { _, _ = os.Remove(link), os.Remove(temp) } // they hold nothing
	if err := os.Symlink(dir, link); err != nil {
		release()
		return "", nil, err
	}
	return link, release, nil
}
