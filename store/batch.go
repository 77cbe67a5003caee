package store

import (
	"errors"
	"fmt"

	blocks "github.com/ipfs/go-block-format"

	"peerd/internal/bufpool"
)

// maxBatches bounds the batches whose large blocks are on disk and not yet
// charged to the quota.
const maxBatches = 4

var (
	errEvicted = fmt.Errorf("%w: the download's room was taken by a file that must be kept", ErrNoSpace)
	// errUnprepared means that a large block went missing after the batch was prepared.
	errUnprepared = errors.New("a large block has no file")
)

// batch is the blocks of one transaction.
type batch struct {
	blocks []blocks.Block
	// files has the large blocks that were written and that nothing points to yet.
	files map[string]pointer
	pack  *pack // nil without one, and once something points into it
	// committed names the files that are pointed to now.
	committed []string
	// intact has the blocks that were found stored and sound.
	intact map[string]bool
}

// withBatch writes the files for the blocks that the store lacks, and then runs commit
// with Store.write held. The slow part thus keeps no other writer waiting.
func (s *Store) withBatch(list []blocks.Block, commit func(*batch) error) error {
	s.batches <- struct{}{}
	defer func() { <-s.batches }()
	if err := s.awaitDisk(); err != nil {
		return err
	}
	b := &batch{blocks: list, files: map[string]pointer{}}
	defer func() {
		s.large.confirm(b.committed...)
		for hash, p := range b.files {
			s.large.discard(0, p.name([]byte(hash)))
		}
		if b.pack != nil {
			s.large.discard(0, packName(b.pack.serial))
		}
	}()
	if err := s.prepare(b); err != nil {
		return err
	}
	s.write.Lock()
	defer s.write.Unlock()
	for {
		if err := commit(b); !errors.Is(err, errUnprepared) {
			return err
		}
		if err := s.prepare(b); err != nil {
			return err
		}
	}
}

func (s *Store) prepare(b *batch) error {
	// The folder's serial numbers are known only once it has been seen.
	if err := s.large.check(); err != nil {
		return err
	}
	return s.large.createAll(s.plan(b))
}

// plan gives the blocks that the store lacks their places, and returns the parts of each file to write.
func (s *Store) plan(b *batch) (files map[string][][]byte) {
	view := s.db.View()
	defer view.Close()
	b.intact, files = map[string]bool{}, map[string][][]byte{}
	seen := make(map[string]bool, len(b.blocks))
	var loose []blocks.Block
	var scratch []byte
	for _, block := range b.blocks {
		hash, data := string(block.Cid().Hash()), block.RawData()
		if _, written := b.files[hash]; written || seen[hash] {
			continue
		}
		seen[hash] = true
		var err error
		scratch, err = s.readCounted(view, []byte(hash), scratch[:0])
		switch {
		case err == nil && !s.isLost([]byte(hash)): // a lost block is stored anew, even if it reads well now
			b.intact[hash] = true
		case len(data) >= largeBytes:
			b.files[hash] = s.large.place(data)
			files[b.files[hash].name([]byte(hash))] = [][]byte{data}
		case packable(len(data)) && b.pack == nil:
			loose = append(loose, block)
		}
	}
	if p, content := s.large.newPack(loose); p != nil {
		b.pack, files[packName(p.serial)] = p, content
	}
	return files
}

// pointerTo returns where a block has been written, if it has.
func (b *batch) pointerTo(hash string) (p pointer, written bool) {
	p, written = b.files[hash]
	if !written && b.pack != nil {
		p, written = b.pack.blocks[hash]
	}
	return p, written
}

// writeBatch stores blocks in one transaction, evicting first if it must, and releases them.
func (w *Writer) writeBatch(list []blocks.Block) error {
	defer bufpool.Release(list...)
	s := w.store
	return s.withBatch(list, func(b *batch) error {
		for {
			need, err := w.tryBatch(b)
			if err != nil || need == 0 {
				return err
			}
			// Eviction may take blocks that the batch shares, so it is planned again.
			fits := false
			if !w.spareCache {
				fits, err = s.makeRoom(need, w.kind != Cache)
				if err != nil {
					return err
				}
			}
			if !fits {
				s.mu.Lock()
				defer s.mu.Unlock()
				return s.errFull()
			}
		}
	})
}

// tryBatch commits the batch, or returns the bytes that it needs and lacks
// room for.
func (w *Writer) tryBatch(b *batch) (need int64, err error) {
	s, e := w.store, w.entry
	if e.State == removing {
		return 0, errEvicted
	}
	c := s.begin()
	defer c.close()
	r := e.record
	for _, block := range b.blocks {
		charged, err := c.addBlock(e, b, block)
		if err != nil {
			return 0, err
		}
		r.Charged += charged
	}
	if c.treeBytes == 0 {
		return 0, nil
	}
	if u := s.Usage(); c.used > 0 && u.Used+c.used > u.Capacity {
		return c.used, nil
	}
	kept := r.Charged - e.Charged
	c.save(e, r)
	if err := c.commitBatch(b); err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kept = min(kept, w.promised)
	w.promised -= kept
	s.promised -= kept
	return 0, nil
}

// addBlock makes a block a member of e, and returns its charge if it was none before.
func (c *change) addBlock(e *entry, b *batch, block blocks.Block) (int64, error) {
	hash := block.Cid().Hash()
	r, err := readRefs(c.txn, hash)
	if err != nil {
		return 0, err
	}
	if r.count == 0 {
		r = c.addMember(e, hash, refs{size: uint32(len(block.RawData()))})
		c.charge(r, +1)
		c.insert(refsKey(hash), r.encode())
		return r.charge(), c.insertValue(b, block)
	}
	if err := c.replaceValue(b, block); err != nil {
		return 0, err
	}
	return c.shareBlock(e, hash, r)
}

// shareBlock is addBlock for a block that is stored, and has the counts r.
func (c *change) shareBlock(e *entry, hash []byte, r refs) (int64, error) {
	if member, err := c.txn.Get(memberKey(e.id, hash)); member != nil || err != nil {
		return 0, err
	}
	r = c.addMember(e, hash, r)
	c.set(refsKey(hash), r.encode())
	return r.charge(), nil
}

// replaceValue stores a block that is counted already, unless it is sound.
func (c *change) replaceValue(b *batch, block blocks.Block) error {
	hash := block.Cid().Hash()
	lost := c.store.isLost(hash)
	stillSound := b.intact[string(hash)] && !lost
	if c.stored[string(hash)] || stillSound {
		return nil
	}
	c.dropValue(hash, len(block.RawData()))
	if lost {
		c.delete(lostKey(hash))
	}
	return c.insertValue(b, block)
}

// insertValue stores the bytes of a block that has none.
func (c *change) insertValue(b *batch, block blocks.Block) error {
	hash, data := block.Cid().Hash(), block.RawData()
	c.stored[string(hash)] = true
	switch p, written := b.pointerTo(string(hash)); {
	case written:
		c.point(hash, p)
	case len(data) >= largeBytes:
		return errUnprepared
	case packable(len(data)):
		c.point(hash, c.addToRun(hash, data))
	default:
		c.insert(blockKey(hash), data)
	}
	return nil
}

func (c *change) commitBatch(b *batch) error {
	packed := b.pack != nil && c.addPack(b.pack)
	if err := c.commit(); err != nil {
		return err
	}
	if packed {
		b.committed = append(b.committed, packName(b.pack.serial))
		b.pack = nil
	}
	for hash := range c.stored {
		if p, hasFile := b.files[hash]; hasFile {
			b.committed = append(b.committed, p.name([]byte(hash)))
			delete(b.files, hash)
		}
		c.store.markSound(hash)
	}
	return nil
}
