package content

import (
	"context"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/store/dag"
)

// IsFolder reports whether a root is a folder's.
func (s *Service) IsFolder(ctx context.Context, root cid.Cid) (bool, error) {
	f := s.newFetcher(ctx, root, fetchOptions{partial: true, background: true})
	defer f.close()
	return dag.IsFolder(ctx, f, root)
}

// Entries shows visit all that lies inside a folder.
func (s *Service) Entries(ctx context.Context, root cid.Cid, visit func(dag.Entry) error) error {
	f := s.newFetcher(ctx, root, fetchOptions{partial: true, background: true})
	defer f.close()
	return dag.Entries(ctx, f, root, visit)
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
