package tree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"peerd/internal/disk"
)

const (
	// sweepGap is how many unused slots in a row end the search for leftovers.
	// Slots are taken from 0 upwards, so there is rarely one beyond such a gap.
	sweepGap = 16
	// maxSlots bounds the gets that write to one folder at a time.
	maxSlots = 4096
)

// staging is a temporary name in a folder, under which a tree is built.
//
// Beside the name lies a file that its user keeps locked. The system drops the
// lock when that process dies, which tells the leftover of a killed get from the
// work of a running one. The names are numbered slots, so that finding leftovers
// takes no listing of a folder that may be huge.
type staging struct {
	dir  *os.Root
	slot int
	lock *os.File
}

func (s *staging) name() string     { return fmt.Sprintf(".peerd-%d.part", s.slot) }
func (s *staging) lockName() string { return fmt.Sprintf(".peerd-%d.lock", s.slot) }

// newStaging removes what killed gets have left in dir, and takes a free slot
// for a tree that is to be called final.
func newStaging(dir *os.Root, final string) (*staging, error) {
	sweep(dir)
	for slot := range maxSlots {
		s := &staging{dir: dir, slot: slot}
		isFinalName := final == s.name() || final == s.lockName()
		if _, err := dir.Lstat(s.name()); err == nil || isFinalName {
			continue
		}
		lock, err := dir.OpenFile(s.lockName(), os.O_RDWR|os.O_CREATE|os.O_EXCL|disk.NoWait, 0o600)
		if errors.Is(err, fs.ErrExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		// Another get's sweep may have got to the new file first. On a file system
		// without locks nobody sweeps, so the slot is safe without one.
		s.lock = lock
		held, err := s.hold()
		if held || err != nil {
			return s, nil //nolint:nilerr // see above
		}
		lock.Close()
	}
	return nil, fmt.Errorf("%s has %d temporary names in use; remove the .peerd-* entries of gets that no longer run", dir.Name(), maxSlots)
}

// hold locks the open lock file, and reports whether that made the slot its own.
// It did not if the file has been removed since it was opened.
func (s *staging) hold() (bool, error) {
	locked, err := disk.TryLock(s.lock)
	if !locked {
		return false, err
	}
	opened, openedErr := s.lock.Stat()
	named, namedErr := s.dir.Lstat(s.lockName())
	return openedErr == nil && namedErr == nil && os.SameFile(opened, named), nil
}

// sweep frees the slots whose users have died. One that it cannot free, such as
// another user's, is no obstacle to a get.
func sweep(dir *os.Root) {
	for slot, unused := 0, 0; unused < sweepGap && slot < maxSlots; slot++ {
		s := &staging{dir: dir, slot: slot}
		info, err := dir.Lstat(s.lockName())
		if err != nil || !info.Mode().IsRegular() {
			unused++
			continue
		}
		unused = 0
		s.lock, err = dir.OpenFile(s.lockName(), os.O_RDWR|disk.NoWait, 0)
		if err != nil {
			continue
		}
		if held, _ := s.hold(); held {
			_ = s.release() // the next sweep tries again
		} else {
			s.lock.Close()
		}
	}
}

// release removes what is under the name, and frees the slot. If the removal
// fails, the lock file stays, so that a later get tries again.
func (s *staging) release() error {
	defer s.lock.Close()
	if err := disk.RemoveAllIn(s.dir, s.name()); err != nil {
		return err
	}
	return s.dir.Remove(s.lockName())
}
