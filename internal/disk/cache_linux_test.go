package disk

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// cachedPages counts those of a part of f that are in memory.
func cachedPages(t *testing.T, f *os.File, from, to int) (n int) {
	mapped, err := unix.Mmap(int(f.Fd()), int64(from), to-from, unix.PROT_READ, unix.MAP_SHARED)
	check(t, err)
	defer func() { check(t, unix.Munmap(mapped)) }()
	pages := make([]byte, len(mapped)/os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		t.Fatal(errno)
	}
	for _, page := range pages {
		n += int(page & 1)
	}
	return n
}

func fileOnDisk(t *testing.T) *os.File {
	f, err := os.Create(filepath.Join(t.TempDir(), "file"))
	check(t, err)
	t.Cleanup(func() { f.Close() })
	var system unix.Statfs_t
	check(t, unix.Fstatfs(int(f.Fd()), &system))
	if system.Type == unix.TMPFS_MAGIC {
		t.Skip("the temporary folder is in memory")
	}
	return f
}

func TestAScanLeavesOnlyItsStartInTheCache(t *testing.T) {
	const size, files = 1 << 20, 16
	r, cached := newReader(size), 0
	for i := range files {
		f, want, got := fileOnDisk(t), bytes.Repeat([]byte{byte(i + 1)}, size), make([]byte, size)
		_, err := f.Write(want)
		check(t, errors.Join(err, f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)))
		if _, err := unix.Preadv2(int(f.Fd()), [][]byte{{0}}, size, unix.RWF_NOWAIT); errors.Is(err, unix.EOPNOTSUPP) {
			t.Skip("the temporary folder's file system cannot tell what is cached")
		}
		check(t, r.Read(f, got))
		if !bytes.Equal(got, want) {
			t.Errorf("file %d is not what was written", i)
		}
		if cachedPages(t, f, 0, size) > 0 {
			cached++
		}
		if err := r.Read(f, make([]byte, size+1)); !errors.Is(err, io.EOF) {
			t.Errorf("reading past the end gave %v", err)
		}
	}
	if cached == 0 || cached > files/2 {
		t.Errorf("%d of %d files stayed in the cache", cached, files)
	}
}

func TestALongStreamLeavesOnlyItsStartInTheCache(t *testing.T) {
	const kept = 4 << 20
	f, want := fileOnDisk(t), make([]byte, 2*dropEvery)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	s := &stream{f: f, kept: kept}
	for _, part := range [][]byte{want[:dropEvery], want[dropEvery:]} {
		_, err := s.Write(part)
		check(t, err)
		check(t, f.Sync())
	}
	if start, rest := cachedPages(t, f, 0, kept), cachedPages(t, f, kept, dropEvery); rest >= start {
		t.Errorf("%d pages of the start are cached, and %d of thrice as many after it", start, rest)
	}
	if got, err := io.ReadAll(io.NewSectionReader(f, 0, 3*dropEvery)); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the file is not what was written: %v", err)
	}
}
