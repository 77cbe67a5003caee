package content

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
	"peerd/store"
)

// spoolMemory is how much of one part waits in memory. So a small put needs no disk at all.
const spoolMemory = 1 << 20

// spoolPrefix begins the name of a spool's file.
const spoolPrefix = "peerd-spool-"

// Outbox has the parts that puts are sending to the pool, and serves their blocks beside
// the store's. Those need no room in the quota. It is safe for concurrent use.
type Outbox struct {
	store *store.Store
	dir   string

	mu     sync.Mutex
	spools []*spool
}

// NewOutbox returns an outbox that keeps its files in dir, and clears what an earlier run has left there.
func NewOutbox(s *store.Store, dir string) (*Outbox, error) {
	// Only spools go: the operator may have had a folder of that name before this release.
	entries, _ := os.ReadDir(dir) // one that cannot be read fails the first put that needs it
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), spoolPrefix) {
			continue
		}
		if err := os.Remove(filepath.Join(dir, e.Name())); err != nil {
			return nil, fmt.Errorf("clear the outbox: %w", err)
		}
	}
	return &Outbox{store: s, dir: dir}, nil
}

// Block implements [transfer.Blocks].
func (o *Outbox) Block(c cid.Cid, buf []byte) ([]byte, error) {
	o.mu.Lock()
	spools := o.spools
	o.mu.Unlock()
	for _, s := range spools {
		if data, found := s.read(c, buf); found {
			return data, nil
		}
	}
	return o.store.Block(c, buf)
}

// pooledBlock is [Outbox.Block] for a caller that will release the block.
func (o *Outbox) pooledBlock(c cid.Cid) (*bufpool.Block, error) {
	data, err := o.Block(c, nil)
	if err != nil {
		return nil, err
	}
	return bufpool.NewBlock(c, data)
}

// staged reports whether a part is on its way out, and a put has just stored its members.
func (o *Outbox) staged(part cid.Cid) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.ContainsFunc(o.spools, func(s *spool) bool { return s.stagedPart == part })
}

// add begins to serve a spool, which must not change from here on.
func (o *Outbox) add(s *spool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.spools = append(slices.Clone(o.spools), s) // readers go on with the list that they have
}

// remove stops serving a spool, and closes it.
func (o *Outbox) remove(s *spool) {
	o.mu.Lock()
	o.spools = slices.DeleteFunc(slices.Clone(o.spools), func(other *spool) bool { return other == s })
	o.mu.Unlock()
	s.close()
}

// spool has those blocks of one part that the store lacks. Nothing in it need last: a put
// that is cut off fails, and a taker checks each block against its CID.
type spool struct {
	dir string
	// stagedPart names the part if the store has its members, and this only its node.
	stagedPart cid.Cid
	places     map[string]place // by hash
	memory     []byte
	file       *os.File // nil until the memory is full
	fileBytes  int64
}

type place struct {
	inFile       bool
	offset, size int64
}

func (o *Outbox) newSpool() *spool { return &spool{dir: o.dir, places: map[string]place{}} }

func (s *spool) bytes() int64 { return int64(len(s.memory)) + s.fileBytes }

func (s *spool) put(b blocks.Block) error {
	data := b.RawData()
	p := place{offset: int64(len(s.memory)), size: int64(len(data))}
	if len(s.memory)+len(data) <= spoolMemory {
		s.memory = append(s.memory, data...)
	} else {
		p.inFile, p.offset = true, s.fileBytes
		if err := s.write(data); err != nil {
			return err
		}
	}
	s.places[string(b.Cid().Hash())] = p
	return nil
}

func (s *spool) write(data []byte) (err error) {
	if s.file == nil {
		err = os.MkdirAll(s.dir, 0o700)
		if err == nil {
			s.file, err = os.CreateTemp(s.dir, spoolPrefix)
		}
	}
	if err == nil {
		_, err = s.file.Write(data)
		s.fileBytes += int64(len(data))
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: the disk is too full even to pass a part on to other peers: %w", store.ErrNoSpace, err)
	}
	if err != nil {
		return fmt.Errorf("pass a part on to other peers: %w", err)
	}
	return nil
}

// read appends a block to buf. One that cannot be read counts as absent.
func (s *spool) read(c cid.Cid, buf []byte) (data []byte, found bool) {
	p, found := s.places[string(c.Hash())]
	switch {
	case !found:
		return buf, false
	case !p.inFile:
		return append(buf, s.memory[p.offset:p.offset+p.size]...), true
	case buf == nil:
		buf = bufpool.Get(int(p.size))[:0]
	}
	data = slices.Grow(buf, int(p.size))[:len(buf)+int(p.size)]
	if _, err := s.file.ReadAt(data[len(buf):], p.offset); err != nil {
		return buf, false
	}
	return data, true
}

func (s *spool) close() {
	if s.file != nil {
		_ = errors.Join(s.file.Close(), os.Remove(s.file.Name())) // what remains goes at the next start
	}
}
