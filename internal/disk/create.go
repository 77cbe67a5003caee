package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	pool "github.com/libp2p/go-buffer-pool"
)

const (
	sector = 4096
	// gatherBytes of small parts go out in one write. It is little, so that the buffer stays in the CPU's cache.
	gatherBytes = 512 << 10
)

// Create writes parts to a file, with zeros up to a whole sector, and syncs it.
// It makes the folder if need be. Where it can, it writes past the page cache,
// which saves a copy and spares what is cached.
func Create(path string, parts ...[]byte) error {
	write := func(f *os.File) error { return writeSectors(f, parts) }
	err := create(path, direct, write)
	if errors.Is(err, fs.ErrNotExist) {
		if err = MakeDir(filepath.Dir(path)); err == nil {
			err = create(path, direct, write)
		}
	}
	if errors.Is(err, syscall.EINVAL) { // the file system or the alignment forbids it
		err = create(path, 0, write)
	}
	return err
}

func create(path string, flags int, write func(*os.File) error) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|NoWait|flags, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(write(f), f.Sync(), f.Close())
}

func writeSectors(f *os.File, parts [][]byte) (err error) {
	if len(parts) == 1 && len(parts[0])%sector == 0 {
		_, err = f.Write(parts[0])
		return err
	}
	buf, filled := pool.Get(gatherBytes), 0
	defer pool.Put(buf)
	for _, part := range parts {
		for len(part) > 0 {
			n := copy(buf[filled:], part)
			if part, filled = part[n:], (filled+n)%len(buf); filled == 0 {
				if _, err := f.Write(buf); err != nil {
					return err
				}
			}
		}
	}
	last := buf[:(filled+sector-1)/sector*sector]
	clear(last[filled:])
	_, err = f.Write(last)
	return err
}
