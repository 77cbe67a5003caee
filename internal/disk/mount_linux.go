package disk

import "golang.org/x/sys/unix"

// IsMountPoint reports whether something is mounted on the file or folder at
// path. Before Linux 5.8 it misses a bind mount from the same file system.
func IsMountPoint(path string) bool {
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, 0, &st)
	if err != nil || st.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT == 0 {
		return startsDevice(path)
	}
	return st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}
