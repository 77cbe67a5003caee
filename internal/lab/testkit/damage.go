package testkit

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"peerd/internal/disk"
)

// Damage flips a bit in each file below dir that holds the given bytes.
func Damage(dir string, data []byte) error {
	result := errors.New("no file holds those bytes")
	for _, path := range files(dir) {
		raw, _ := os.ReadFile(path) // a file that has gone holds nothing
		at := bytes.Index(raw, data)
		if at < 0 {
			continue
		}
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = f.WriteAt([]byte{data[0] ^ 1}, int64(at))
		result = errors.Join(err, f.Close())
		if result != nil {
			return result
		}
	}
	return result
}

// Allocated returns the disk space of the files below dir.
func Allocated(dir string) (total int64) {
	for _, path := range files(dir) {
		total += disk.Allocated(path)
	}
	return total
}

func files(dir string) (paths []string) {
	_ = filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && e.Type().IsRegular() {
			paths = append(paths, path)
		}
		return nil // files come and go meanwhile
	})
	return paths
}
