package names

import (
	"cmp"
	"context"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// maxFolders bounds the folders that are searched for one file.
const maxFolders = 4

// insidePrefix is where the hashed ring files the entries of folders that have
// some content. No keyword holds a NUL.
func insidePrefix(content []byte) string { return ring.Hash("\x00" + string(content)) }

func isInsideEntry(e *wire.Entry) bool {
	return inFolder(e.GetRecord()) && string(e.GetPrefix()) == insidePrefix(e.GetRecord().GetCid())
}

// Folders returns the roots of some published folders that hold a file, the latest first.
func (s *Service) Folders(ctx context.Context, file cid.Cid) (roots []cid.Cid) {
	page, _ := s.read(ctx, s.Hashed, catalog.Query{Span: ring.Prefixed(insidePrefix(file.Bytes()))}) // no answer, no folders
	slices.SortFunc(page.Entries, func(a, b *wire.Entry) int {
		return cmp.Compare(b.GetRecord().GetSequence(), a.GetRecord().GetSequence())
	})
	for _, e := range page.Entries {
		if root := cidOf(e.GetRecord().GetRoot()); isInsideEntry(e) && len(roots) < maxFolders && !slices.Contains(roots, root) {
			roots = append(roots, root)
		}
	}
	return roots
}
