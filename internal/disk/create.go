package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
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

// Create writes parts to a file, with zeros up to a whole sector, and syncs it.
// It makes the folder if need be.
func (c *Creator) Create(path string, parts ...[]byte) error {
	write := func(f *os.File) error { return c.writeSectors(f, parts) }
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

func (c *Creator) writeSectors(f *os.File, parts [][]byte) (err error) {
	buf, filled := c.take(), 0
	defer c.give(buf)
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
