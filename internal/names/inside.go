package names

import (
	"cmp"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// maxFolders bounds the folders that are searched for one file.
const maxFolders = 4

// insidePrefix is where the hashed ring files the entries of folders that have
// some content. No keyword holds a NUL.
func insidePrefix(content []byte) string { return ring.Hash("\x00" + string(content)) }

// IsInsideEntry reports whether an entry of the hashed ring leads from a file to its folder.
func IsInsideEntry(e *wire.Entry) bool {
	return InFolder(e.GetRecord()) && string(e.GetPrefix()) == insidePrefix(e.GetRecord().GetCid())
}

// FoldersWith returns the roots of some published folders that hold a file, the latest first.
func (s *Service) FoldersWith(t *task.Task, file cid.Cid) (roots []cid.Cid) {
	page, _ := s.read(t, s.cfg.Hashed, catalog.Query{Span: ring.Prefixed(insidePrefix(file.Bytes()))}) // no answer, no folders
	slices.SortFunc(page.Entries, func(a, b *wire.Entry) int {
		return cmp.Compare(b.GetRecord().GetSequence(), a.GetRecord().GetSequence())
	})
	for _, e := range page.Entries {
		root := cidOf(e.GetRecord().GetRoot())
		if IsInsideEntry(e) && !slices.Contains(roots, root) {
			roots = append(roots, root)
		}
		if len(roots) == maxFolders {
			break
		}
	}
	return roots
}
