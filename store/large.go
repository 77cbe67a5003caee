package store

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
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

// pointer says where a large block is. A serial number is never used twice
// for one block, so removing an old file cannot hit a newer one.
type pointer struct {
	serial    uint64
	size, crc uint32
}

func (p pointer) encode() []byte {
	be := binary.BigEndian
	return be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, p.serial), p.size), p.crc)
}

// pointerOf reports false for a block that is in badger itself.
func pointerOf(item *badger.Item) (p pointer, ok bool) {
	v, err := item.ValueCopy(nil)
	if err != nil || item.UserMeta() != pointerMeta || len(v) != 16 {
		return p, false
	}
	be := binary.BigEndian
	return pointer{serial: be.Uint64(v), size: be.Uint32(v[8:]), crc: be.Uint32(v[12:])}, true
}

// largeBlocks is the folder of large blocks. A file is durable before a
// transaction points to it and is deleted after none does, so a crash leaves at
// worst files that nothing points to, which the next start sweeps away.
type largeBlocks struct {
	dir   string
	first uint64 // the first serial number of this run
	next  atomic.Uint64

	mu    sync.Mutex
	trash []string
	wake  chan struct{}
}

func openLargeBlocks(dir string) (*largeBlocks, error) {
	if err := disk.MakeDir(dir); err != nil {
		return nil, err
	}
	l := &largeBlocks{dir: dir, wake: make(chan struct{}, 1)}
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
	return filepath.Join(l.folder(p.serial>>folderBits), fmt.Sprintf("%03x-%x", p.serial&(1<<folderBits-1), hash))
}

// write stores blocks, by their hashes, durably and side by side. Even if it
// fails, the result has every file that may exist.
func (l *largeBlocks) write(blocks map[string][]byte) (map[string]pointer, error) {
	written, folders := map[string]pointer{}, map[string]bool{}
	errs := make(chan error, len(blocks))
	for hash, data := range blocks {
		p := pointer{serial: l.next.Add(1) - 1, size: uint32(len(data)), crc: crc32.Checksum(data, castagnoli)}
		path := l.path([]byte(hash), p)
		written[hash], folders[filepath.Dir(path)] = p, true
		go func() { errs <- disk.Create(path, data) }()
	}
	var err error
	for range blocks {
		if failed := <-errs; err == nil {
			err = failed
		}
	}
	for folder := range folders {
		if err == nil {
			err = disk.SyncDir(folder)
		}
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = fmt.Errorf("%w: the disk is full", ErrNoSpace)
	}
	return written, err
}

// read appends a block to buf if its checksum holds.
func (l *largeBlocks) read(hash []byte, p pointer, buf []byte) ([]byte, error) {
	f, err := os.Open(l.path(hash, p))
	if errors.Is(err, fs.ErrNotExist) {
		return buf, ErrDamaged
	}
	if err != nil {
		return buf, err
	}
	defer f.Close()
	grown := slices.Grow(buf, int(p.size))[:len(buf)+int(p.size)]
	if _, err := io.ReadFull(f, grown[len(buf):]); err != nil || crc32.Checksum(grown[len(buf):], castagnoli) != p.crc {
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
