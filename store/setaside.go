package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"peerd/internal/disk"
	"peerd/store/internal/kv"
)

// What the store cannot account for is set aside, counts against the quota, and
// stays until the operator discards it. That is files in two folders, and
// entries in the state unclaimed.

// setAsideFolders are two, since the large blocks may have a disk of their own.
func (s *Store) setAsideFolders() []string {
	return []string{filepath.Join(s.dir, kv.SetAsideName), s.large.path(kv.SetAsideName)}
}

// countSetAside measures the folders, and evicts cache to make up for them. It needs sweeping.
func (s *Store) countSetAside() error {
	var total int64
	for _, folder := range s.setAsideFolders() {
		_ = filepath.WalkDir(folder, func(path string, e fs.DirEntry, err error) error {
			if err == nil && !e.IsDir() {
				total += disk.Allocated(path)
			}
			return nil // usually there is no such folder
		})
	}
	s.mu.Lock()
	grown := total > s.setAside
	s.setAside = total
	s.mu.Unlock()
	if !grown {
		return nil
	}
	s.write.Lock()
	defer s.write.Unlock()
	return s.shrink()
}

// dropRedundant deletes the files of blocks that were set aside and have been stored again since.
func (s *Store) dropRedundant() error {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	var scratch []byte
	err := filepath.WalkDir(s.large.path(kv.SetAsideName), func(path string, _ fs.DirEntry, _ error) error {
		_, hash, _ := parseFileName(filepath.Base(path))
		if hash == nil {
			return nil
		}
		view := s.db.View()
		defer view.Close()
		found, err := s.examine(view, hash, &scratch)
		if found != sound {
			return err
		}
		return os.Remove(path)
	})
	if err != nil {
		return err
	}
	return s.countSetAside()
}

// DiscardSetAside deletes for good all that is set aside; see [Usage].
func (s *Store) DiscardSetAside() (err error) {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	for _, folder := range s.setAsideFolders() {
		err = errors.Join(err, disk.RemoveAll(folder))
	}
	return errors.Join(err, s.countSetAside(), s.removeUnclaimed())
}

func (s *Store) removeUnclaimed() error {
	s.write.Lock()
	defer s.write.Unlock()
	for _, e := range s.entries() {
		if e.State != unclaimed {
			continue
		}
		if err := s.remove(e); err != nil {
			return err
		}
	}
	return nil
}
