package car

import (
	"context"
	"errors"
	"fmt"
	"io"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/tree"
	"peerd/store"
	"peerd/store/dag"
)

// Options adjust an import.
type Options struct {
	// Name is what the file is stored as. A CAR with several roots can have none.
	Name string
	// Size is a guess at the CAR's length, or 0.
	Size int64
	// MaxBlockBytes bounds each block.
	MaxBlockBytes int
}

// Root is a file or folder that was imported.
type Root struct {
	store.File
	// Spelled is its CID as the CAR has it, which may be a CIDv0.
	Spelled cid.Cid
}

// ErrOneName means that a name was given for a CAR with several roots.
var ErrOneName = errors.New("one name cannot stand for several files")

// Import pins the files and folders at the roots of a CAR, whose blocks may
// come in any order. Nothing is committed until every block has matched its CID
// and every root has proved whole, so a CAR that is refused leaves nothing
// behind. Blocks that no root leads to are dropped.
func Import(ctx context.Context, s *store.Store, r io.Reader, opts Options) (roots []Root, err error) {
	return Stage(ctx, s, r, opts, func(_ store.File, pin func() error) error { return pin() })
}

func rootsOf(listed []cid.Cid, name string) (roots []Root, err error) {
	seen := map[cid.Cid]bool{}
	for _, c := range listed {
		if err := dag.Check(c); err != nil {
			return nil, fmt.Errorf("the CAR's root is %w", err)
		}
		if v1 := cid.NewCidV1(c.Type(), c.Hash()); !seen[v1] {
			seen[v1] = true
			roots = append(roots, Root{File: store.File{Root: v1, Name: name, Kind: store.Pinned}, Spelled: c})
		}
	}
	switch {
	case len(roots) == 0:
		return nil, errors.New("the CAR names no root, so it holds no file or folder")
	case len(roots) > 1 && name != "":
		return nil, fmt.Errorf("the CAR has %d roots, and %w", len(roots), ErrOneName)
	}
	return roots, nil
}

// digest is as much of a block's SHA-256 as tells it from all others.
type digest [20]byte

// digestOf takes a CID that passes [dag.Check].
func digestOf(c cid.Cid) digest { return digest(c.Hash()[2:]) }

// staged is the blocks of a CAR, on disk and not yet part of any file. It is a
// [dag.Fetcher] of those alone: what else the store has does not make up for
// what a CAR lacks.
type staged struct {
	store     *store.Store
	w         *store.Writer
	reached   map[digest]bool // has every block; true once a root has led to it
	unreached int
	requested []cid.Cid
}

func (s *staged) fill(in *reader) error {
	for {
		b, err := in.next()
		if errors.Is(err, io.EOF) {
			s.unreached = len(s.reached)
			return s.w.Flush()
		}
		if err != nil {
			return err
		}
		if dag.Check(b.Cid()) != nil { // a link to it is refused with the cause
			continue
		}
		s.reached[digestOf(b.Cid())] = false
		if err := s.w.Put(b); err != nil {
			return err
		}
	}
}

func (s *staged) reach(b blocks.Block) error {
	if d := digestOf(b.Cid()); !s.reached[d] {
		s.reached[d] = true
		s.unreached--
	}
	return nil
}

func (s *staged) walk(ctx context.Context, root cid.Cid, visit func(blocks.Block) error) (dag.Totals, error) {
	top, err := dag.Resolve(ctx, s, root, nil)
	if err != nil {
		return dag.Totals{}, err
	}
	return dag.Export(ctx, s, top, tree.Discard{}, visit)
}

// commitPart makes a file of only some of the blocks. They take no more room for it.
func (s *staged) commitPart(ctx context.Context, file store.File) (err error) {
	w := s.store.Stage(0)
	defer func() { err = errors.Join(err, w.Close()) }()
	if _, err := s.walk(ctx, file.Root, w.Put); err != nil {
		return err
	}
	return w.Commit(file)
}

func (s *staged) Window() int64 { return 2 << 20 }

func (s *staged) Request(c cid.Cid, _ int) { s.requested = append(s.requested, c) }

func (s *staged) Receive(context.Context, bool) (arrived []blocks.Block, err error) {
	for _, c := range s.requested {
		if _, ok := s.reached[digestOf(c)]; !ok {
			return nil, fmt.Errorf("the CAR is truncated or incomplete: it lacks block %s", c)
		}
		b, err := s.store.PooledBlock(c)
		if err != nil {
			return nil, err
		}
		arrived = append(arrived, b)
	}
	s.requested = nil
	return arrived, nil
}
