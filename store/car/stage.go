package car

import (
	"context"
	"errors"
	"io"

	"peerd/store"
)

// Stage is [Import] for a caller that has something to record before a file is
// pinned. Once all roots have proved whole it calls accept for each, in order,
// and only the files for which that calls pin remain.
func Stage(ctx context.Context, s *store.Store, r io.Reader, opts Options, accept func(file store.File, pin func() error) error) (roots []Root, err error) {
	in, err := newReader(r, opts.MaxBlockBytes)
	if err != nil {
		return nil, err
	}
	roots, err = rootsOf(in.Roots, opts.Name)
	if err != nil {
		return nil, err
	}
	all := &staged{store: s, w: s.Stage(opts.Size), reached: map[digest]bool{}}
	defer func() { err = errors.Join(err, all.w.Close()) }()
	if err := all.fill(in); err != nil {
		return nil, err
	}
	for i := range roots {
		totals, err := all.walk(ctx, roots[i].Spelled, all.reach)
		if err != nil {
			return nil, err
		}
		roots[i].Size, roots[i].DAGSize = totals.Size, totals.DAGSize
	}
	for _, root := range roots {
		pin := func() error { return all.commitPart(ctx, root.File) }
		if len(roots) == 1 && all.unreached == 0 {
			pin = func() error { return all.w.Commit(root.File) }
		}
		if err := accept(root.File, pin); err != nil {
			return nil, err
		}
	}
	return roots, nil
}
