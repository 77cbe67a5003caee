package store

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/dgraph-io/badger/v4"

	"peerd/internal/disk"
	"peerd/internal/loan"
)

const (
	// largeBytes is the size from which a block is a file of its own, which badger
	// only points to. Badger writes through memory maps, and their page faults
	// cost more than hashing, encrypting and sending the block together.
	largeBytes = 256 << 10
	// maxBlockBytes keeps a damaged pointer from asking for much memory.
	maxBlockBytes = 16 << 20
	// pointerMeta marks a value under blockPrefix as a pointer.
	pointerMeta = 1
	// A folder holds the files of 1<<folderBits consecutive serial numbers.
	folderBits = 12
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// pointer says where a block's bytes are. A serial number is never used twice
// for one block, so removing an old file cannot hit a newer one.
type pointer struct {
	serial    uint64
	size, crc uint32
	packed    bool
	offset    uint32
}

func (p pointer) encode() []byte {
	be := binary.BigEndian
	raw := be.AppendUint32(be.AppendUint32(be.AppendUint64(make([]byte, 0, 20), p.serial), p.size), p.crc)
	if p.packed {
		raw = be.AppendUint32(raw, p.offset)
	}
	return raw
}

// pointerOf reports false for a block that is in badger itself.
func pointerOf(item *badger.Item) (p pointer, ok bool) {
	if item.UserMeta() != pointerMeta {
		return p, false
	}
	v, err := item.ValueCopy(nil)
	if err != nil || len(v) != 16 && len(v) != 20 {
		return p, false
	}
	be := binary.BigEndian
	if p = (pointer{serial: be.Uint64(v), size: be.Uint32(v[8:]), crc: be.Uint32(v[12:]), packed: len(v) == 20}); p.packed {
		p.offset = be.Uint32(v[16:])
	}
	return p, true
}

// largeBlocks is the folder of large blocks and packs. A file is durable before a
// transaction points to it and is deleted after none does, so a crash leaves at
// worst files that nothing points to, which the next start sweeps away.
type largeBlocks struct {
	dir   string
	first uint64 // the first serial number of this run
	next  atomic.Uint64
	last  lastPack

	creator disk.Creator
	reader  *disk.Reader

	mu    sync.Mutex
	trash []string
	wake  chan struct{}
}

func openLargeBlocks(dir string) (*largeBlocks, error) {
	if err := disk.MakeDir(dir); err != nil {
		return nil, err
	}
	l := &largeBlocks{reader: disk.NewReader(), dir: dir, wake: make(chan struct{}, 1)}
	folders, err := l.folders()
	if len(folders) > 0 {
		l.first = (slices.Max(folders) + 1) << folderBits
	}
	l.next.Store(l.first)
	return l, err
}

func (l *largeBlocks) folders() (numbers []uint64, err error) {
	entries, err := os.ReadDir(l.dir)
	for _, e := range entries {
		if n, err := strconv.ParseUint(e.Name(), 16, 64-folderBits-1); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers, err
}

func (l *largeBlocks) folder(number uint64) string {
	return filepath.Join(l.dir, fmt.Sprintf("%04x", number))
}

func (l *largeBlocks) path(hash []byte, p pointer) string {
	if p.packed {
		return l.packPath(p.serial)
	}
	return filepath.Join(l.folder(p.serial>>folderBits), fmt.Sprintf("%03x-%x", p.serial&(1<<folderBits-1), hash))
}

// place picks the file of a large block.
func (l *largeBlocks) place(data []byte) pointer {
	return pointer{serial: l.next.Add(1) - 1, size: uint32(len(data)), crc: crc32.Checksum(data, castagnoli)}
}

// createAll writes files, from the parts of each, durably and side by side.
func (l *largeBlocks) createAll(files map[string][][]byte) error {
	err := l.creator.Create(files)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = fmt.Errorf("%w: the disk is full", ErrNoSpace)
	}
	return err
}

// read appends a block to buf if its checksum holds.
func (l *largeBlocks) read(hash []byte, p pointer, buf []byte) ([]byte, error) {
	if buf == nil {
		buf = loan.Buffer(int(p.size))[:0]
	}
	grown := slices.Grow(buf, int(p.size))[:len(buf)+int(p.size)]
	data := grown[len(buf):]
	if !l.last.read(p, data) {
		f, err := os.OpenFile(l.path(hash, p), os.O_RDONLY|disk.NoWait, 0)
		if errors.Is(err, fs.ErrNotExist) {
			return buf, ErrDamaged
		}
		if err != nil {
			return buf, err
		}
		if p.packed { // its neighbours are read next, so it stays in the cache
			_, err = f.ReadAt(data, int64(p.offset))
			l.last.keep(p.serial, f)
		} else {
			err = l.reader.Read(f, data)
			f.Close()
		}
		if err != nil {
			return buf, ErrDamaged
		}
	}
	if crc32.Checksum(data, castagnoli) != p.crc {
		return buf, ErrDamaged
	}
	return grown, nil
}

// discard queues files for deletion, which is too slow to make writers wait for.
func (l *largeBlocks) discard(paths ...string) {
	if len(paths) == 0 {
		return
	}
	l.mu.Lock()
	l.trash = append(l.trash, paths...)
	l.mu.Unlock()
	nudge(l.wake)
}

// emptyTrash deletes queued files until at most keep are left.
func (l *largeBlocks) emptyTrash(keep int) {
	for {
		l.mu.Lock()
		if len(l.trash) <= keep {
			l.mu.Unlock()
			return
		}
		path := l.trash[len(l.trash)-1]
		l.trash = l.trash[:len(l.trash)-1]
		l.mu.Unlock()
		l.last.keep(0, nil)
		_ = os.Remove(path) // the next start tries again
	}
}

// runTrash sweeps away what earlier runs left behind, and then deletes what is discarded.
func (s *Store) runTrash(ctx context.Context) {
	folders, _ := s.large.folders() // it was readable a moment ago
	for _, number := range folders {
		if number < s.large.first>>folderBits && ctx.Err() == nil {
			s.sweep(number)
		}
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.large.wake:
			s.large.emptyTrash(0)
		}
	}
}

func (s *Store) sweep(number uint64) {
	folder := s.large.folder(number)
	entries, _ := os.ReadDir(folder) // what cannot be listed stays
	txn := s.db.NewTransaction(false)
	defer txn.Discard()
	for _, e := range entries {
		if digits, isPack := strings.CutSuffix(e.Name(), packExt); isPack {
			if n, err := strconv.ParseUint(digits, 16, folderBits); err == nil && s.findPack(number<<folderBits|n) == nil {
				_ = os.Remove(filepath.Join(folder, e.Name())) // the next start tries again
			}
			continue
		}
		_, digits, _ := strings.Cut(e.Name(), "-")
		hash, err := hex.DecodeString(digits)
		if err != nil || len(hash) == 0 {
			continue // not ours
		}
		path := filepath.Join(folder, e.Name())
		item, err := txn.Get(blockKey(hash))
		if err == nil {
			if p, ok := pointerOf(item); ok && s.large.path(hash, p) == path {
				continue
			}
		}
		if err == nil || errors.Is(err, badger.ErrKeyNotFound) {
			_ = os.Remove(path) // the next start tries again
		}
	}
	_ = os.Remove(folder) // it fails unless the folder is empty
}
