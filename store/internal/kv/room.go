package kv

import (
	"errors"
	"fmt"
	"syscall"

	"peerd/internal/disk"
	"peerd/internal/text"
)

const (
	// LeastFree is what badger may need for any write at all: room to flush its memtables.
	LeastFree = 12 << 20
	// One more inode is asked for with each bytesPerInode, which is below the size
	// of badger's tables. Badger hangs or drops tables if it cannot make a file.
	bytesPerInode = 1 << 20
	// Beyond mostInodeBytes the need is for files of blocks, whose creation fails cleanly.
	mostInodeBytes = 512 << 20
)

// CheckRoom fails with [ErrNoSpace] unless the disk of dir can take need more bytes, in files of a MiB.
func CheckRoom(dir string, need int64) error {
	free, inodes, err := disk.Free(dir)
	if err != nil {
		return err
	}
	if free < need {
		return fmt.Errorf("%w: the disk has %s free, and the store needs %s for this; make room on it", ErrNoSpace, text.Size(free), text.Size(need))
	}
	if wanted := min(need, mostInodeBytes) / bytesPerInode; inodes < wanted {
		return fmt.Errorf("%w: the disk has %d inodes free, and the store needs %d for this; delete some files on it", ErrNoSpace, inodes, wanted)
	}
	return nil
}

// ExplainFull marks the system's errors for a full disk as [ErrNoSpace], and returns others as they are.
func ExplainFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: the disk is full", ErrNoSpace)
	}
	return err
}
