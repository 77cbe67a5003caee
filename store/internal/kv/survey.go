package kv

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"

	"peerd/internal/disk"
)

var errNoJournal = errors.New("the journal is missing")

// survey is what a reading of the journal has found.
type survey struct {
	// problem is nil if the journal is whole: a snapshot, and then every commit up to last.
	problem error
	last    state // of the last intact frame
	end     int64 // of that frame
	// lastGap is the sequence number of the last frame that follows damage, or 0.
	lastGap uint64
}

// surveyJournal shows visit, which may be nil, each intact frame of the journal
// and whether there is damage right before it. Only visit's error is returned.
//
// Damage at the very end looks like a commit that a crash interrupted, and is no
// problem here. If the commit did return, the index is ahead and shows it.
func surveyJournal(dir string, visit func(f frame, afterGap bool) error) (survey, error) {
	return surveyJournalUpTo(dir, math.MaxInt64, visit)
}

// surveyJournalUpTo is [surveyJournal] for the frames that end by an offset.
func surveyJournalUpTo(dir string, end int64, visit func(f frame, afterGap bool) error) (s survey, err error) {
	file, size, err := openRegular(filepath.Join(dir, journalName))
	if errors.Is(err, fs.ErrNotExist) {
		return survey{problem: errNoJournal}, nil
	}
	if err != nil {
		return survey{problem: fmt.Errorf("the journal cannot be read: %w", err)}, nil
	}
	defer file.Close()
	reader := frameReader{file: file, size: min(size, end)}
	hasBase := false
	for {
		f, afterGap, found := reader.next()
		if !found {
			break
		}
		inOrder := !hasBase
		if f.kind == commitFrame {
			inOrder = hasBase && f.state.sequence == s.last.sequence+1
		}
		if afterGap || !inOrder {
			afterGap, s.lastGap = true, f.state.sequence
			s.problem = cmp.Or(s.problem, fmt.Errorf("the journal is damaged at byte %d", s.end))
		}
		hasBase = hasBase || f.kind != snapshotFrame
		s.last, s.end = f.state, reader.offset
		if visit == nil {
			continue
		}
		if err := visit(f, afterGap); err != nil {
			return s, err
		}
	}
	if reader.err != nil {
		s.problem = fmt.Errorf("the journal cannot be read: %w", reader.err)
	} else if !hasBase && s.problem == nil {
		s.problem = fmt.Errorf("the journal is cut short or damaged at byte %d", s.end)
	}
	return s, nil
}

// openRegular opens a file for reading, and returns its size.
func openRegular(path string) (*os.File, int64, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|disk.NoWait, 0)
	if err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a file", path)
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, info.Size(), nil
}
