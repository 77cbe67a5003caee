//go:build !linux

package disk

// IsMountPoint reports whether another file system is mounted on the folder at path.
func IsMountPoint(path string) bool { return startsDevice(path) }
