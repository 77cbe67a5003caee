package store

import (
	"cmp"
	"errors"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
)

// A batch is one transaction. The count keeps it within one of badger's,
// and the writers share the bytes.
const (
	batchBytes    = 6 << 20
	minBatchBytes = 512 << 10
	batchBlocks   = 400
	// writerBatches are under way at once, so that the disk has one's blocks to write during another's syncs.
	writerBatches = 2
)

// Writer adds one file to the store. It writes batches of blocks while the
// caller prepares the next. It is for one goroutine, and must be closed.
type Writer struct {
	store *Store
	entry *entry
	kind  Kind
	// spareCache forbids evicting, for a put that can hardly fit.
	spareCache bool
	// promised is this writer's part of Store.promised, under Store.mu.
	promised int64

	// buffers is set once it has held enough blocks to need a share of batchBytes.
	buffers bool

	batch    []blocks.Block
	bytes    int
	inFlight []batchInFlight
	stored   int // how many of the blocks that were put are known to be written
	err      error
	closed   bool
}

type batchInFlight struct {
	blocks int
	done   chan error
}

// Stage begins a pinned file whose root is not known yet. Unless it is
// committed, nothing of it remains. size is a guess, or 0.
func (s *Store) Stage(size int64) *Writer {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.newWriter(s.newEntry(staging, cid.Undef), Pinned, 0)
	// Only repeats within it could make such a file fit.
	w.spareCache = size > s.capacity
	return w
}

// Download begins or resumes a file whose blocks add up to dagSize. What it
// has stored when it is closed stays, as the first thing to evict. A file that
// cannot fit as cache is refused with [ErrNoSpace]. It never waits for a write.
func (s *Store) Download(root cid.Cid, dagSize int64, kind Kind) (*Writer, error) {
	if _, held := s.File(root); !held && kind == Cache {
		if err := s.CheckDisk(dagSize); err != nil {
			return nil, err
		}
	}
	return s.Reserve(root, dagSize, kind)
}

// Reserve is [Store.Download] without the look at the disk, which a caller that
// may not block makes later with [Store.CheckDisk].
func (s *Store) Reserve(root cid.Cid, dagSize int64, kind Kind) (*Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.byRoot[root]
	need := dagSize + blockOverhead
	if e != nil {
		need = max(need-e.Charged, 0)
		if e.State == whole || e.writers > 0 {
			need = 0
		}
	}
	wantsCacheRoom := need > 0 && kind == Cache
	if wantsCacheRoom && !s.fits(need, e) {
		return nil, s.errFull()
	}
	if e == nil {
		e = s.newEntry(partial, root)
	}
	w := s.newWriter(e, kind, min(need, s.capacity))
	w.spareCache = dagSize > s.capacity
	return w, nil
}

// newWriter needs mu.
func (s *Store) newWriter(e *entry, kind Kind, promised int64) *Writer {
	e.writers++
	s.writers++
	if kind != Cache {
		e.durable++
	}
	e.touched = time.Now()
	s.promised += promised
	return &Writer{store: s, entry: e, kind: kind, promised: promised}
}

// Put adds a block, which the caller has verified, and holds it until it is
// written. It replaces a damaged copy. An error may concern an earlier block, and is final.
func (w *Writer) Put(b blocks.Block) error {
	if w.err != nil {
		return w.err
	}
	bufpool.Retain(b)
	w.batch = append(w.batch, b)
	w.bytes += len(b.RawData())
	batchIsFull := w.bytes >= minBatchBytes && w.bytes >= w.batchShare() || len(w.batch) >= batchBlocks
	if !batchIsFull {
		return w.err
	}
	if err := w.wait(writerBatches - 1); err == nil {
		batch, done := w.batch, make(chan error, 1)
		w.batch, w.bytes, w.inFlight = nil, 0, append(w.inFlight, batchInFlight{len(batch), done})
		go func() { done <- w.writeBatch(batch) }()
	}
	return w.err
}

// batchShare is double for a put, which waits for little but the disk's syncs
// and holds no read-ahead.
func (w *Writer) batchShare() int {
	s := w.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if !w.buffers {
		w.buffers = true
		s.buffering++
	}
	if w.entry.State == staging {
		return 2 * batchBytes / s.buffering
	}
	return batchBytes / s.buffering
}

// wait returns when at most some batches are still being written.
func (w *Writer) wait(most int) error {
	for len(w.inFlight) > most {
		oldest := w.inFlight[0]
		w.inFlight = w.inFlight[1:]
		w.noteWritten(oldest.blocks, <-oldest.done)
	}
	return w.err
}

func (w *Writer) noteWritten(blocks int, err error) {
	w.err = cmp.Or(w.err, err)
	if w.err == nil {
		w.stored += blocks
	}
}

func (w *Writer) flush() error {
	last := w.batch
	w.batch, w.bytes = nil, 0
	if w.wait(writerBatches-1) != nil || len(last) == 0 {
		return w.wait(0)
	}
	err := w.writeBatch(last)
	_ = w.wait(0) // the earlier blocks count first, and its error sticks
	w.noteWritten(len(last), err)
	return w.err
}

// Commit declares that every block of f has been put; f.Kind and f.Added are
// ignored. The blocks are on disk before the record that calls the file whole,
// and that record is when Commit returns.
func (w *Writer) Commit(f File) error {
	if err := w.flush(); err != nil {
		return err
	}
	s, e := w.store, w.entry
	s.write.Lock()
	defer s.write.Unlock()
	if e.State == removing {
		return errEvicted
	}
	s.mu.Lock()
	if s.byRoot[f.Root] == nil {
		e.Root, s.byRoot[f.Root] = f.Root, e // keeps Download from starting a second entry meanwhile
	}
	old := s.byRoot[f.Root]
	s.mu.Unlock()
	wasWhole := old.State == whole
	hasEveryBlock := wasWhole && !old.Incomplete || old.Charged >= e.Charged
	if hasEveryBlock {
		e = old // and Close drops ours, if that is another
	}
	if err := w.publish(e, old, f); err != nil {
		return err
	}
	if !wasWhole {
		s.changed(f.Root, true)
	}
	if old != e {
		return s.remove(old)
	}
	return nil
}

// publish makes e the whole file f, in place of old if that is another entry.
func (w *Writer) publish(e, old *entry, f File) error {
	c := w.store.begin()
	defer c.close()
	r := e.record
	if old.State == whole {
		r.Name, r.Pinned, r.Copy, r.Added = old.Name, old.Pinned, old.Copy, old.Added
	} else {
		r.Added = time.Now()
	}
	r.Incomplete = false
	r.State, r.Root, r.Size, r.DAGSize, r.LastUsed = whole, f.Root, f.Size, f.DAGSize, time.Now()
	r.mark(w.kind, true)
	if f.Name != "" {
		r.Name = f.Name
	}
	c.save(e, r)
	if old != e {
		gone := old.record
		gone.State = removing
		c.save(old, gone)
	}
	return c.commit()
}

// Close ends the writer. An unfinished download is kept to be resumed, unless
// it ran out of room.
func (w *Writer) Close() error { return w.end(true) }

// Discard ends the writer, and drops what is unfinished unless another writer
// is at work on it.
func (w *Writer) Discard() error { return w.end(false) }

func (w *Writer) end(keep bool) error {
	if w.closed {
		return nil
	}
	w.closed = true
	s, e := w.store, w.entry
	s.mu.Lock()
	keep = keep && e.State != staging
	s.mu.Unlock()
	if keep {
		keep = !errors.Is(w.flush(), ErrNoSpace)
	}
	_ = w.wait(0) // the caller has given up on these blocks
	s.write.Lock()
	defer s.write.Unlock()
	s.mu.Lock()
	e.writers--
	s.writers--
	if w.buffers {
		s.buffering--
	}
	if w.kind != Cache {
		e.durable--
	}
	s.kept.check(e)
	s.promised -= w.promised
	drop := e.State == staging || e.State == partial && e.writers == 0 && (!keep || e.Charged == 0)
	if e.State == partial && !drop {
		s.victims = nil
	}
	if drop && s.byRoot[e.Root] == e {
		delete(s.byRoot, e.Root) // no Download may join it from here on
	}
	s.mu.Unlock()
	if drop {
		return s.remove(e)
	}
	return nil
}
