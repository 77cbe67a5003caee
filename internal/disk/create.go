package disk

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	sector = 4096
	// A Creator has up to slots writes of slotBytes under way.
	slots     = 6
	slotBytes = 1 << 20
	// restAfter is how long it keeps their memory without use.
	restAfter = time.Second
)

// Creator makes durable files. Where it can, it writes past the page cache,
// which spares what is cached, and from huge pages: a disk takes a write in one
// piece of memory up to twice as fast as one in 256, which more than pays for the copy.
//
// It is safe for concurrent use. The zero value is ready, and needs no closing.
type Creator struct {
	mu     sync.Mutex
	freed  sync.Cond
	free   [][]byte
	unmap  func() // nil while it has no memory
	usedAt time.Time
}

// Create writes files side by side, each from its parts and with zeros up to a
// whole sector, and makes their folders if need be. Only then does it sync them
// and their folders, so that they share the writes of their metadata.
func (c *Creator) Create(files map[string][][]byte) error {
	var writes, syncs errgroup.Group
	written, folders := make(chan *os.File, len(files)), map[string]bool{}
	for path, parts := range files {
		folders[filepath.Dir(path)] = true
		writes.Go(func() error {
			f, err := c.write(path, parts)
			if err == nil {
				written <- f
			}
			return err
		})
	}
	err := writes.Wait()
	close(written)
	for f := range written {
		syncs.Go(func() error { return errors.Join(f.Sync(), f.Close()) })
	}
	for folder := range folders {
		syncs.Go(func() error { return SyncDir(folder) })
	}
	return cmp.Or(err, syncs.Wait())
}

func (c *Creator) write(path string, parts [][]byte) (*os.File, error) {
	try := func(flags int) (*os.File, error) {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|NoWait|flags, 0o600)
		if err != nil {
			return nil, err
		}
		if err := c.writeSectors(f, parts); err != nil {
			return nil, errors.Join(err, f.Close())
		}
		return f, nil
	}
	f, err := try(direct)
	if errors.Is(err, fs.ErrNotExist) {
		err = MakeDir(filepath.Dir(path))
		if err == nil {
			f, err = try(direct)
		}
	}
	if errors.Is(err, syscall.EINVAL) { // the file system or the alignment forbids it
		return try(0)
	}
	return f, err
}

func (c *Creator) writeSectors(f *os.File, parts [][]byte) (err error) {
	buf, filled := c.take(), 0
	defer c.give(buf)
	for _, part := range parts {
		for len(part) > 0 {
			n := copy(buf[filled:], part)
			part, filled = part[n:], (filled+n)%len(buf)
			if filled == 0 {
				if _, err := f.Write(buf); err != nil {
					return err
				}
			}
		}
	}
	if filled > 0 {
		last := buf[:(filled+sector-1)/sector*sector]
		clear(last[filled:])
		_, err = f.Write(last)
	}
	return err
}

// take waits for a slot. It prefers the one used last, so a light load touches little memory.
func (c *Creator) take() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.freed.L == nil {
		c.freed.L = &c.mu
	}
	for len(c.free) == 0 && c.unmap != nil {
		c.freed.Wait()
	}
	if c.unmap == nil {
		var memory []byte
		memory, c.unmap = mapHuge(slots * slotBytes)
		for at := 0; at < len(memory); at += slotBytes {
			c.free = append(c.free, memory[at:at+slotBytes])
		}
		time.AfterFunc(restAfter, c.rest)
	}
	slot := c.free[len(c.free)-1]
	c.free = c.free[:len(c.free)-1]
	return slot
}

func (c *Creator) give(slot []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.free, c.usedAt = append(c.free, slot), time.Now()
	c.freed.Signal()
}

// rest gives the memory back, or else looks again later.
func (c *Creator) rest() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.free) < slots || time.Since(c.usedAt) < restAfter {
		time.AfterFunc(restAfter, c.rest)
		return
	}
	c.unmap()
	c.free, c.unmap = nil, nil
}
