package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	blocks "github.com/ipfs/go-block-format"

	"peerd/internal/disk"
	"peerd/store/internal/kv"
)

// A pack is one file with blocks that are too small for files of their own, and
// too large to keep twice. It is made of runs, one for each transaction that wrote
// to it, and a row lists each run's blocks. A batch with enough such blocks gets
// a pack to itself. Others append to the open pack, which costs no new file.

const (
	// leastPackBytes is what makes a batch's blocks worth a file.
	leastPackBytes = 256 << 10
	// openPackBytes is the size at which the open pack is closed. Space comes back a pack at a time.
	openPackBytes = 4 << 20
)

func packable(size int) bool { return size >= inlineBytes && size < largeBytes }

// pack is one that has been written, and that nothing points to yet.
type pack struct {
	serial uint64
	size   uint32
	blocks map[string]pointer
}

// newPack returns nil if the blocks are too few.
func (l *largeBlocks) newPack(list []blocks.Block) (p *pack, content [][]byte) {
	total := 0
	for _, b := range list {
		total += len(b.RawData())
	}
	if total < leastPackBytes {
		return nil, nil
	}
	p = &pack{serial: l.newSerial(), blocks: map[string]pointer{}}
	for _, b := range list {
		data := b.RawData()
		p.blocks[string(b.Cid().Hash())] = pointerInPack(p.serial, p.size, data)
		p.size, content = p.size+uint32(len(data)), append(content, data)
	}
	return p, content
}

// addPack records p if the change points into it, and reports whether it does.
func (c *change) addPack(p *pack) bool {
	var hashes []byte
	var dead int64
	for hash, at := range p.blocks {
		if c.stored[hash] {
			hashes = append(hashes, hash...)
		} else { // another writer was quicker
			dead += int64(at.size)
		}
	}
	if len(hashes) == 0 {
		return false
	}
	c.set(runKey(p.serial, p.size), hashes)
	if dead > 0 {
		c.markFragmented(p.serial, dead)
	}
	return true
}

// markFragmented notes that a pack has lost some bytes.
func (c *change) markFragmented(serial uint64, dead int64) {
	c.deadBytes += dead
	c.set(fragmentedKey(serial), nil)
}

// openPack is the pack that runs are appended to. With size 0 there is none.
type openPack struct {
	serial uint64
	size   uint32
}

// run is what one change appends to a pack.
type run struct {
	to     openPack
	data   []byte
	hashes []byte
}

// addToRun returns where a block will be once the change commits.
func (c *change) addToRun(hash, data []byte) pointer {
	r := &c.run
	if len(r.data) == 0 {
		r.to = c.store.large.packForRun()
	}
	p := pointerInPack(r.to.serial, r.to.size+uint32(len(r.data)), data)
	r.data, r.hashes = append(r.data, data...), append(r.hashes, hash...)
	return p
}

// packForRun returns the open pack, or a new one if that is full or not as it was left.
func (l *largeBlocks) packForRun() openPack {
	if open := l.open; open.size > 0 && open.size < openPackBytes {
		info, err := os.Stat(l.path(packName(open.serial)))
		asItWasLeft := err == nil && info.Mode().IsRegular() && info.Size() == int64(open.size)
		if asItWasLeft {
			return open
		}
	}
	return openPack{serial: l.newSerial()}
}

// writeRun makes the change's run durable, and lists its blocks.
func (c *change) writeRun() error {
	r := c.run
	if len(r.data) == 0 {
		return nil
	}
	c.set(runKey(r.to.serial, r.to.size+uint32(len(r.data))), r.hashes)
	path, flag := c.store.large.path(packName(r.to.serial)), os.O_WRONLY|disk.NoWait
	isNew := r.to.size == 0
	if isNew {
		path, flag = path+unconfirmedExt, flag|os.O_CREATE
	}
	f, err := os.OpenFile(path, flag, 0o600)
	if isNew && errors.Is(err, fs.ErrNotExist) {
		err = disk.MakeDir(filepath.Dir(path))
		if err == nil {
			f, err = os.OpenFile(path, flag, 0o600)
		}
	}
	if err != nil {
		return kv.ExplainFull(err)
	}
	_, err = f.WriteAt(r.data, int64(r.to.size))
	if err == nil {
		err = disk.SyncData(f)
	}
	if err == nil && isNew {
		err = disk.SyncDir(filepath.Dir(path))
	}
	return kv.ExplainFull(errors.Join(err, f.Close()))
}

// confirmRun follows the change's commit.
func (c *change) confirmRun() {
	r, large := c.run, c.store.large
	if len(r.data) == 0 {
		return
	}
	large.open = openPack{r.to.serial, r.to.size + uint32(len(r.data))}
	if r.to.size == 0 {
		large.confirm(packName(r.to.serial))
	}
}

// dropRun takes back what was written of a run that no commit has been tried for.
func (c *change) dropRun() {
	r, large := c.run, c.store.large
	switch name := packName(r.to.serial); {
	case len(r.data) == 0:
	case r.to.size == 0:
		large.discard(0, name)
	default:
		_ = os.Truncate(large.path(name), int64(r.to.size)) // or else the next run begins a new pack
	}
}

// lastPack keeps the pack that was read last open, since a folder's blocks are read in order.
type lastPack struct {
	mu     sync.RWMutex
	serial uint64
	file   *os.File
}

// read reports false if it has another pack, or cannot fill data.
func (l *lastPack) read(p pointer, data []byte) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	hasBlock := l.file != nil && p.packed && l.serial == p.serial
	if !hasBlock {
		return false
	}
	_, err := l.file.ReadAt(data, int64(p.offset))
	return err == nil
}

// keep takes f, which may be nil, in place of the file before.
func (l *lastPack) keep(serial uint64, f *os.File) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		l.file.Close()
	}
	l.serial, l.file = serial, f
}
