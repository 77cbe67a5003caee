//go:build !linux

package disk

// RenameNew renames a file or folder unless the new name is taken.
func RenameNew(from, to string) error { return renameIfAbsent(from, to) }
