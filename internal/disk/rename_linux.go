package disk

import "golang.org/x/sys/unix"

// RenameNew renames a file or folder unless the new name is taken.
func RenameNew(from, to string) error {
	if unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE) == nil {
		return nil
	}
	// Either the file system lacks the flag, or this meets the same obstacle.
	return renameIfAbsent(from, to)
}

// Exchange gives two entries each other's names in one step. Not every file system can.
func Exchange(a, b string) error {
	return unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE)
}
