package content

import (
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/protocol/copies"
	"peerd/store"
)

// KindPart is the kind of a file of which this peer has only some parts.
const KindPart store.Kind = copies.KindPart

// HeldFile is a file that this peer has, whole or in part. People see files, and never parts.
type HeldFile struct {
	store.File
	// Parts counts those of a split file that this peer keeps, out of OfParts, and
	// PartBytes is their size.
	Parts, OfParts int
	PartBytes      int64
}

// Held describes a file that this peer has. It must not be called inside the loop.
func (s *Service) Held(root cid.Cid) (f HeldFile, held bool) {
	f.File, held = s.cfg.Store.File(root)
	share, shared := s.ShareOf(root)
	if !shared {
		return f, held
	}
	if !held {
		f.File = store.File{Root: root, Size: share.ContentSize, Kind: KindPart}
	}
	f.OfParts = share.Of
	for _, c := range share.Parts {
		p, stored := s.cfg.Store.File(c)
		if !stored || !p.Copy { // it is on its way
			continue
		}
		f.Parts++
		f.PartBytes += p.DAGSize
		f.Damaged, f.Unreadable = f.Damaged || p.Damaged, f.Unreadable || p.Unreadable
		if f.Added.IsZero() || p.Added.Before(f.Added) {
			f.Added = p.Added
		}
	}
	switch { // the strongest reason counts
	case f.Parts == f.OfParts && f.Kind != store.Pinned:
		f.Kind, f.Copy = store.Copy, true
	case f.Parts > 0 && f.Kind == store.Cache:
		f.Kind = KindPart
	}
	if !held {
		f.DAGSize = f.PartBytes
	}
	return f, held || f.Parts > 0
}

// HeldFiles lists all that this peer has, oldest first.
func (s *Service) HeldFiles() (files []HeldFile) {
	for _, f := range s.cfg.Store.Files() {
		if _, shared := s.cfg.Inventory.sharedSize(f.Root); !shared {
			files = append(files, HeldFile{File: f})
		}
	}
	files = append(files, s.heldAmong(s.cfg.Inventory.Shared())...)
	slices.SortStableFunc(files, addedFirst)
	return files
}

func addedFirst(a, b HeldFile) int { return a.Added.Compare(b.Added) }

// heldAmong describes the files that some entries of the store belong to, each once.
func (s *Service) heldAmong(entries []cid.Cid) (files []HeldFile) {
	listed := map[cid.Cid]bool{}
	for _, entry := range entries {
		for _, root := range s.filesWith(entry) {
			if listed[root] {
				continue
			}
			listed[root] = true
			if f, held := s.Held(root); held {
				files = append(files, f)
			}
		}
	}
	return files
}
