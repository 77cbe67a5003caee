package testkit

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"

	"peerd/internal/disk"
)

// Damage flips a bit wherever a store's value log holds the given bytes.
func Damage(storeDir string, data []byte) error {
	result := errors.New("the value log does not hold those bytes")
	for _, name := range disk.Named(storeDir, ".vlog") {
		path := filepath.Join(storeDir, name)
		raw, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		at := bytes.Index(raw, data)
		if at < 0 {
			continue
		}
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = f.WriteAt([]byte{data[0] ^ 1}, int64(at))
		if result = errors.Join(err, f.Close()); result != nil {
			return result
		}
	}
	return result
}
