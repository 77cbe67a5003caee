//go:build !linux

package disk

import "errors"

// RenameNew renames a file or folder unless the new name is taken.
func RenameNew(from, to string) error { return renameIfAbsent(from, to) }

// Exchange would give two entries each other's names in one step.
func Exchange(_, _ string) error { return errors.ErrUnsupported }
