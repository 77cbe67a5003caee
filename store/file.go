package store

import (
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/part"
)

// Kind says why a peer holds a file.
type Kind string

// The kinds. Only cache is ever evicted.
const (
	Pinned Kind = "pinned"
	Copy   Kind = "copy" // one of a file's durable copies
	Cache  Kind = "cache"
)

// File is a file or a folder that the store holds whole. A part of a split file is
// held in the same way, but is left out where files are listed or counted.
type File struct {
	// Root is a CIDv1.
	Root cid.Cid
	// Name is what it was put as; empty if it came from another peer.
	Name string
	// Size counts the bytes of content, DAGSize those of the blocks.
	Size, DAGSize int64
	// Kind is the strongest reason for holding it.
	Kind Kind
	// Copy is set on a durable copy, also if it is pinned as well.
	Copy bool
	// Damaged is set while some of its blocks are lost.
	Damaged bool
	// Unreadable is set while its blocks may be intact and cannot be read: the
	// disk answers with errors, or is not mounted.
	Unreadable bool
	Added      time.Time
}

// fileOf needs mu.
func (s *Store) fileOf(e *entry) File {
	return File{
		Root: e.Root, Name: e.Name, Size: e.Size, DAGSize: e.DAGSize, Kind: e.kind(), Copy: e.Copy, Added: e.Added,
		Damaged: e.damaged > 0 || e.Incomplete, Unreadable: e.unreadable > 0 || s.large.away.Load(),
	}
}

func (r *record) kind() Kind {
	switch {
	case r.Pinned:
		return Pinned
	case r.Copy:
		return Copy
	}
	return Cache
}

// mark adds or takes away a reason for holding a file.
func (r *record) mark(kind Kind, held bool) {
	switch kind {
	case Pinned:
		r.Pinned = held
	case Copy:
		r.Copy = held
	}
}

// File looks up a file that is held whole.
func (s *Store) File(root cid.Cid) (File, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.byRoot[root]; e != nil && e.State == whole {
		return s.fileOf(e), true
	}
	return File{}, false
}

// Files lists the files that are held whole, oldest first.
func (s *Store) Files() []File {
	s.mu.Lock()
	files := make([]File, 0, len(s.byRoot))
	for _, e := range s.byRoot {
		if e.State == whole && !part.Is(e.Root) {
			files = append(files, s.fileOf(e))
		}
	}
	s.mu.Unlock()
	slices.SortFunc(files, func(a, b File) int { return a.Added.Compare(b.Added) })
	return files
}

// Touch notes that a file was read.
func (s *Store) Touch(root cid.Cid) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.byRoot[root]; e != nil {
		e.touched = time.Now()
	}
}

// Keep adds a reason for holding a file that is here already.
func (s *Store) Keep(root cid.Cid, kind Kind) error {
	return s.withFile(root, func(e *entry) error { return s.update(e, func(r *record) { r.mark(kind, true) }) })
}

// Release takes away one reason for holding a file. Without any, it is cache.
func (s *Store) Release(root cid.Cid, kind Kind) error {
	return s.withFile(root, func(e *entry) error {
		if err := s.update(e, func(r *record) { r.mark(kind, false) }); err != nil {
			return err
		}
		return s.shrink()
	})
}

// Evict removes a file now if it is cache, and otherwise does nothing.
func (s *Store) Evict(root cid.Cid) error {
	return s.withFile(root, func(e *entry) error {
		s.mu.Lock()
		evictable := e.evictable()
		s.mu.Unlock()
		if !evictable {
			return nil
		}
		return s.remove(e)
	})
}

// DropUnfinished removes what a download that has ended has left of a file, if anything.
func (s *Store) DropUnfinished(root cid.Cid) error {
	s.write.Lock()
	defer s.write.Unlock()
	s.mu.Lock()
	e := s.byRoot[root]
	abandoned := e != nil && e.State == partial && e.writers == 0
	if abandoned {
		delete(s.byRoot, root) // no Download may join it from here on
	}
	s.mu.Unlock()
	if !abandoned {
		return nil
	}
	return s.remove(e)
}

// withFile runs do on a whole file, with Store.write held.
func (s *Store) withFile(root cid.Cid, do func(*entry) error) error {
	s.write.Lock()
	defer s.write.Unlock()
	s.mu.Lock()
	e := s.byRoot[root]
	s.mu.Unlock()
	if e == nil || e.State != whole {
		return ErrNotFound
	}
	return do(e)
}

// Roots lists the files that are held whole, in no order.
func (s *Store) Roots() []cid.Cid {
	return s.Select(func(f File) bool { return !part.Is(f.Root) })
}

// Select lists the files and parts that are held whole and wanted, in no order. wanted must not call the store.
func (s *Store) Select(wanted func(File) bool) (roots []cid.Cid) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for root, e := range s.byRoot {
		if e.State == whole && wanted(s.fileOf(e)) {
			roots = append(roots, root)
		}
	}
	return roots
}

// Count returns how many files of a kind are held whole.
func (s *Store) Count(kind Kind) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts[kind]
}
