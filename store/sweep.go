package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"peerd/internal/text"
	"peerd/store/internal/kv"
)

// sweep accounts for the files of earlier runs. It finishes what a crash has
// interrupted, and sets aside the files that no row explains: the rows may be
// the ones at fault, as after a restore of only a part of the store.
func (s *Store) sweep(ctx context.Context) error {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	if err := s.large.check(); err != nil {
		return err
	}
	folders, err := s.large.folders()
	moved := 0
	for _, first := range folders {
		if first < s.large.first && ctx.Err() == nil {
			n, folderErr := s.sweepFolder(first)
			moved, err = moved+n, errors.Join(err, folderErr)
		}
	}
	err = errors.Join(err, s.countSetAside())
	if moved > 0 {
		s.log.Warn("set aside files of blocks that the store's records do not account for",
			"files", moved, "folder", s.large.path(kv.SetAsideName), "set_aside", text.Size(s.Usage().SetAside))
	}
	return errors.Join(err, ctx.Err())
}

// sweepFolder returns how many files it has set aside.
func (s *Store) sweepFolder(first uint64) (moved int, err error) {
	folder := s.large.path(folderName(first))
	entries, err := os.ReadDir(folder)
	if err != nil {
		return 0, err
	}
	// In one view every file is pointed to, or in the trash, or gone already, or a stray.
	view := s.db.View()
	defer view.Close()
	inTrash := map[string]bool{}
	err = scanTrash(view, func(_ uint64, names []string) {
		for _, name := range names {
			inTrash[name] = true
		}
	})
	if err != nil {
		return 0, err
	}
	for _, e := range entries {
		base, unconfirmed := strings.CutSuffix(e.Name(), unconfirmedExt)
		name, path := folderName(first)+"/"+base, filepath.Join(folder, e.Name())
		low, hash, ours := parseFileName(base)
		if !ours || inTrash[name] {
			continue
		}
		wanted, err := isPointedTo(view, first|low, hash)
		switch {
		case err != nil:
		case wanted && unconfirmed:
			s.large.confirm(name)
		case wanted:
		case unconfirmed:
			err = os.Remove(path)
		default:
			err = kv.SetAside(path, s.large.path(kv.SetAsideName+"/"+folderName(first)))
			if err == nil {
				moved++
			}
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return moved, err
		}
	}
	_ = os.Remove(folder) // it fails unless the folder is empty
	return moved, nil
}

// isPointedTo reports whether the rows use the file of a block, or with a nil hash a pack.
func isPointedTo(rows reader, serial uint64, hash []byte) (bool, error) {
	if hash == nil {
		return hasPrefix(rows, packKey(serial))
	}
	raw, err := rows.Get(pointerKey(hash))
	p, valid := decodePointer(raw)
	return valid && !p.packed && p.serial == serial, err
}
