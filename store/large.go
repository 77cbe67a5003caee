package store

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"peerd/internal/bufpool"
	"peerd/internal/disk"
	"peerd/store/internal/kv"
)

const (
	// largeBytes is the size from which a block is a file of its own. Badger writes
	// through memory maps, and their page faults cost more than hashing,
	// encrypting and sending the block together.
	largeBytes = 256 << 10
	// unconfirmedExt ends a file's name until a transaction points to it. So the
	// name itself shows that what a crash leaves behind was never acknowledged.
	unconfirmedExt = ".new"
	// markerName tells the folder from the empty one that it may be mounted on. It
	// is made with the first file, and is not hidden, so that a move of `large/*`
	// to another disk takes it along.
	markerName = "mounted"
)

// largeBlocks is the folder of large blocks and packs. A file is durable before
// a transaction points to it, and is deleted after a transaction has said so.
type largeBlocks struct {
	dir  string
	next atomic.Uint64 // serial number
	open openPack      // needs Store.write
	last lastPack
	trash

	// expectsFiles is set if rows may point here, so that an empty folder is the wrong one.
	expectsFiles atomic.Bool
	// away is set while the last check has failed.
	away atomic.Bool
	// first is the first serial number of this run. It is set, under firstSight, when the folder is first seen.
	first      uint64
	seen       bool
	firstSight sync.Mutex
	marking    sync.Mutex // held until a new marker is durable

	creator disk.Creator
	reader  *disk.Reader
}

func newLargeBlocks(dir string) *largeBlocks {
	return &largeBlocks{dir: dir, reader: disk.NewReader(), trash: trash{wake: make(chan struct{}, 1)}}
}

func (l *largeBlocks) path(name string) string { return filepath.Join(l.dir, filepath.FromSlash(name)) }

// check fails while the folder is not the one that the rows point into. Its
// files are then not missing, and new ones would be hidden once it is back.
func (l *largeBlocks) check() error {
	err := l.findMarker()
	if err == nil {
		err = l.startSerials()
	}
	l.away.Store(err != nil)
	return err
}

func (l *largeBlocks) findMarker() error {
	// This comes first, since another writer makes the marker before it has files expected.
	if !l.expectsFiles.Load() {
		return l.ensureFolder()
	}
	_, err := os.Stat(l.path(markerName))
	if err == nil {
		return nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the folder of blocks cannot be read: %w", err)
	}
	if l.hasFiles() {
		_ = l.mark() // the files show as much, and the next check tries again
		return nil
	}
	return errAway(l.dir)
}

// ensureFolder is the check while no row points here: any folder will do, and the first pointer makes the marker.
func (l *largeBlocks) ensureFolder() error {
	// The dot fails unless it is a folder, and may be entered.
	_, err := os.Stat(l.dir + string(filepath.Separator) + ".")
	if errors.Is(err, fs.ErrNotExist) {
		// Only now, since it syncs even if the folder is there, and [Store.Fault] must not wait for the disk.
		return kv.ExplainFull(disk.MakeDir(l.dir))
	}
	if err != nil {
		return fmt.Errorf("the folder of blocks cannot be read: %w", err)
	}
	return nil
}

func errAway(dir string) error {
	return fmt.Errorf("the blocks in %s are out of reach, since it is empty or missing; mount its disk, "+
		"or if they are gone for good, start peerd once with --recover", dir)
}

// mark makes the marker durable, unless it is there. That must come before the first pointer into the folder.
func (l *largeBlocks) mark() error {
	l.marking.Lock()
	defer l.marking.Unlock()
	if _, err := os.Stat(l.path(markerName)); err == nil {
		return nil
	}
	err := disk.MakeDir(l.dir)
	if err == nil {
		err = os.WriteFile(l.path(markerName), nil, 0o600)
	}
	if err == nil {
		err = disk.SyncDir(l.dir)
	}
	return kv.ExplainFull(err)
}

// startSerials moves past every folder on disk, also those that no row knows of.
func (l *largeBlocks) startSerials() error {
	l.firstSight.Lock()
	defer l.firstSight.Unlock()
	if l.seen {
		return nil
	}
	folders, err := l.folders()
	if err != nil {
		return fmt.Errorf("the folder of blocks cannot be read: %w", err)
	}
	l.first = l.next.Load()
	if len(folders) > 0 {
		l.first = max(l.first, nextFolder(slices.Max(folders)))
	}
	l.next.Store(l.first)
	l.seen = true
	return nil
}

// folders returns the first serial number of each folder.
func (l *largeBlocks) folders() (serials []uint64, err error) {
	entries, err := os.ReadDir(l.dir)
	for _, e := range entries {
		if serial, ours := parseFolderName(e.Name()); ours {
			serials = append(serials, serial)
		}
	}
	return serials, err
}

// hasFiles reports whether there is a file that a transaction has once pointed to.
func (l *largeBlocks) hasFiles() bool {
	folders, _ := l.folders() // what cannot be listed shows nothing
	return slices.ContainsFunc(folders, func(serial uint64) bool {
		entries, _ := os.ReadDir(l.path(folderName(serial)))
		return slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
			_, _, ours := parseFileName(e.Name())
			return ours
		})
	})
}

func (l *largeBlocks) newSerial() uint64 { return l.next.Add(1) - 1 }

// place picks the file of a large block.
func (l *largeBlocks) place(data []byte) pointer { return pointerTo(l.newSerial(), data) }

// createAll writes unconfirmed files, from the parts of each, durably and side by side.
func (l *largeBlocks) createAll(named map[string][][]byte) error {
	files := make(map[string][][]byte, len(named))
	for name, parts := range named {
		files[l.path(name)+unconfirmedExt] = parts
	}
	return kv.ExplainFull(l.creator.Create(files))
}

// confirm gives files their own names, once a transaction points to them. That
// need not be durable, nor succeed: readers try both names, and a start finishes the job.
func (l *largeBlocks) confirm(names ...string) {
	for _, name := range names {
		path := l.path(name)
		_ = os.Rename(path+unconfirmedExt, path)
	}
}

// openFile opens a file under whichever name it has.
func (l *largeBlocks) openFile(name string, flag int) (f *os.File, err error) {
	path := l.path(name)
	for _, ext := range []string{"", unconfirmedExt, ""} { // it may be confirmed between two tries
		f, err = os.OpenFile(path+ext, flag|disk.NoWait, 0)
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return f, err
}

// read appends a block to buf if its checksum holds.
func (l *largeBlocks) read(hash []byte, p pointer, buf []byte) ([]byte, error) {
	if buf == nil {
		buf = bufpool.Get(int(p.size))[:0]
	}
	grown := slices.Grow(buf, int(p.size))[:len(buf)+int(p.size)]
	data := grown[len(buf):]
	if l.last.read(p, data) && crc32.Checksum(data, castagnoli) == p.crc {
		return grown, nil
	}
	if err := l.readFile(hash, p, data); err != nil {
		return buf, l.explain(err)
	}
	if crc32.Checksum(data, castagnoli) != p.crc {
		return buf, ErrDamaged
	}
	return grown, nil
}

func (l *largeBlocks) readFile(hash []byte, p pointer, data []byte) error {
	f, err := l.openFile(p.name(hash), os.O_RDONLY)
	if err != nil {
		return err
	}
	if p.packed { // its neighbours are read next, so it stays in the cache
		_, err = f.ReadAt(data, int64(p.offset))
		l.last.keep(p.serial, f)
		return err
	}
	defer f.Close()
	return l.reader.Read(f, data)
}

// explain tells damage from a read that may succeed another time.
func (l *largeBlocks) explain(readErr error) error {
	if err := l.check(); err != nil {
		return err
	}
	if errors.Is(readErr, fs.ErrNotExist) || errors.Is(readErr, io.EOF) {
		return ErrDamaged
	}
	return fmt.Errorf("%w: %w", errUnreadable, readErr)
}
