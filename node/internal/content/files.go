package content

import (
	"context"
	"errors"
	"iter"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/part"
	"peerd/internal/usecase"
	"peerd/store"
	"peerd/store/dag"
)

// entriesAtOnce is how many entries of a folder one trip from the loop reads.
const entriesAtOnce = 1024

// Files returns the store as the use cases see it. What it lacks of a folder, it fetches.
func (s *Service) Files() usecase.Files { return files{s} }

type files struct{ *Service }

func fileOf(f store.File) usecase.File {
	return usecase.File{Name: f.Name, Pinned: f.Kind == store.Pinned, Copy: f.Copy}
}

func (s files) File(root cid.Cid) (usecase.File, bool) {
	f, held := s.cfg.Store.File(root)
	return fileOf(f), held
}

// Select lists the oldest files first, and parts last.
func (s files) Select(wanted func(usecase.File) bool) (roots []cid.Cid) {
	for _, f := range s.cfg.Store.Files() {
		if wanted(fileOf(f)) {
			roots = append(roots, f.Root)
		}
	}
	return append(roots, s.cfg.Store.Select(func(f store.File) bool { return part.Is(f.Root) && wanted(fileOf(f)) })...)
}

func (s files) Unpin(root cid.Cid) error { return notFound(s.cfg.Store.Release(root, store.Pinned)) }

func (s files) Evict(root cid.Cid) error { return notFound(s.cfg.Store.Evict(root)) }

func notFound(err error) error {
	if errors.Is(err, store.ErrNotFound) {
		return fileref.ErrNotFound
	}
	return err
}

func (s files) IsFolder(ctx context.Context, root cid.Cid) (bool, error) {
	f := s.newFetcher(ctx, root, fetchOptions{partial: true, background: true})
	defer f.close()
	return dag.IsFolder(ctx, f, root)
}

func (s files) Size(ctx context.Context, root cid.Cid) (int64, error) {
	f := s.newFetcher(ctx, root, fetchOptions{partial: true, background: true})
	defer f.close()
	top, err := dag.Resolve(ctx, f, root, nil)
	if err != nil {
		return 0, err
	}
	info, err := dag.Stat(top)
	return info.Size, err
}

// Probe returns the CID that a path leads to, fetching only the way there.
func (s *Service) Probe(ctx context.Context, ref fileref.Ref) (cid.Cid, error) {
	f := s.newFetcher(ctx, ref.Root, fetchOptions{partial: true})
	defer f.close()
	top, err := dag.Resolve(ctx, f, ref.Root, ref.Path)
	if err != nil {
		return cid.Undef, err
	}
	return fileref.Canonical(top.Cid()), nil
}

func (s files) Entries(root cid.Cid) names.EntryReader {
	ctx, cancel := context.WithCancel(context.Background())
	r := &entryReader{cancel: cancel}
	r.next, r.stop = iter.Pull(func(yield func(dag.Entry) bool) {
		f := s.newFetcher(ctx, root, fetchOptions{partial: true, background: true})
		defer f.close()
		r.err = dag.Entries(ctx, f, root, func(e dag.Entry) error {
			if !yield(e) {
				return context.Canceled
			}
			return nil
		})
	})
	return r
}

// entryReader turns the walk of a folder, which calls back, into something to pull from.
type entryReader struct {
	next         func() (dag.Entry, bool)
	stop, cancel func()
	err          error // how the walk ended
}

// Next reports a failure only after the entries that came before it.
func (r *entryReader) Next(ctx context.Context) (entries []names.Entry, err error) {
	defer context.AfterFunc(ctx, r.cancel)()
	for len(entries) < entriesAtOnce {
		e, more := r.next()
		if !more {
			break
		}
		entries = append(entries, names.Entry(e))
	}
	if len(entries) == 0 {
		return nil, r.err
	}
	return entries, nil
}

func (r *entryReader) Close() {
	r.cancel()
	r.stop()
}
