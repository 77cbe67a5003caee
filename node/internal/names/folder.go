package names

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"peerd/internal/fileref"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
	"peerd/store/dag"
)

// maxFolderEntries bounds the names that one folder gets.
const maxFolderEntries = 1 << 20

var (
	errSuperseded = errors.New("the name has been put again")
	errTooMany    = errors.New("the folder has too many entries")
)

// catalogue brings the names below one into line with its record: the entries of
// its folder get records, and those of the folder that it replaced lose theirs.
func (s *Service) catalogue(ctx context.Context, name string) error {
	// A peer that was restored may not know the latest folder, or all of its entries.
	for _, span := range []ring.Span{catalog.Named("", name), ring.Prefixed(name + "/")} {
		if _, err := s.catchUp(ctx, span, allPages); err != nil {
			return err
		}
	}
	var respelt map[string]string
	top, err := s.ledger.get(name)
	if err == nil && top.GetIndexed() {
		respelt, err = s.addEntries(ctx, top.GetRecord())
	}
	switch {
	case errors.Is(err, errSuperseded):
		return nil // the put has asked for another round
	case errors.Is(err, errTooMany), errors.Is(err, dag.ErrMalformed):
		s.content.Log.Warn("a folder is listed only in part", "name", name, "error", err)
	case errors.Is(err, fileref.ErrNotFound) && !s.content.Copies.Published(CID(top.GetRecord())):
		// It is gone for good.
	case err != nil:
		return err
	}
	misnamed := func(r *wire.Record) bool {
		right, known := respelt[string(r.GetPath())]
		return known && topOf(r) == name && r.GetName() != name+"/"+right
	}
	if err := s.ledger.each(name+"/", func(batch []*wire.Publication) error { return s.removeOrphans(ctx, batch, misnamed) }); err != nil {
		return err
	}
	s.tellHolders(top.GetRecord())
	return s.ledger.catalogued(name, top.GetRecord().GetSequence())
}

// addEntries returns, by their paths, the names of the entries that are not named as they are spelt.
func (s *Service) addEntries(ctx context.Context, top *wire.Record) (respelt map[string]string, err error) {
	batch, unnamed := map[string]*wire.Record{}, 0
	add := func(e dag.Entry, below string) error {
		name, err := catalog.CleanName(top.GetName() + "/" + below)
		if err != nil || len(e.Path) > wire.MaxPathBytes {
			unnamed++
			return nil // the entry can still be got by its path
		}
		batch[name] = &wire.Record{
			Name: name, Cid: e.CID.Bytes(), Size: uint64(e.Size), Folder: e.Folder,
			Tags: top.GetTags(), Copies: top.GetCopies(), Root: top.GetCid(), Path: []byte(e.Path),
		}
		if len(batch) < batchNames {
			return nil
		}
		defer clear(batch)
		return s.addBatch(ctx, top, batch)
	}
	// An entry that is not spelt as a name must be waits until all its siblings are known.
	var unclean []dag.Entry
	paths, count := newPathSet(), 0
	walkErr := s.content.Entries(ctx, CID(top), func(e dag.Entry) error {
		count++
		if count > maxFolderEntries {
			return errTooMany
		}
		paths.add(e.Path)
		if plainSpelling(e.Path) != e.Path {
			unclean = append(unclean, e)
			return nil
		}
		return add(e, e.Path)
	})
	if walkErr != nil && !errors.Is(walkErr, errTooMany) {
		return nil, walkErr
	}
	respelt = respell(unclean, paths)
	for _, e := range unclean {
		if err := add(e, respelt[e.Path]); err != nil {
			return nil, err
		}
	}
	if unnamed > 0 {
		s.content.Log.Warn("some entries of a folder are not listed, since their names are too long", "name", top.GetName(), "entries", unnamed)
	}
	if err := s.addBatch(ctx, top, batch); err != nil {
		return nil, err
	}
	return respelt, walkErr
}

// addBatch gives each name to the latest put that has it.
func (s *Service) addBatch(ctx context.Context, top *wire.Record, batch map[string]*wire.Record) error {
	var names []string
	for name := range batch {
		names = append(names, name)
	}
	slices.Sort(names)
	puts := s.newPuts()
	_, err := s.ledger.update(names, func(i int, old *wire.Publication) (*wire.Publication, error) {
		if now, err := puts.named(top.GetName()); err != nil {
			return nil, err
		} else if now.GetRecord().GetSequence() != top.GetSequence() {
			return nil, errSuperseded
		}
		put, err := puts.behind(old.GetRecord())
		sameEntry := bytes.Equal(old.GetRecord().GetPath(), batch[names[i]].GetPath())
		done := put.GetSequence() == top.GetSequence() && sameEntry && slices.Equal(old.GetRecord().GetTags(), top.GetTags())
		if err != nil || done || put.GetSequence() > top.GetSequence() {
			return nil, err
		}
		return &wire.Publication{Record: batch[names[i]]}, nil
	})
	if err != nil {
		return err
	}
	return s.flush(ctx)
}

// removeOrphans removes the entries whose folders are no longer published, and
// those that release 1 named otherwise.
func (s *Service) removeOrphans(ctx context.Context, batch []*wire.Publication, misnamed func(*wire.Record) bool) error {
	var names []string
	for _, p := range batch {
		if r := p.GetRecord(); live(r) && inFolder(r) {
			names = append(names, r.GetName())
		}
	}
	puts := s.newPuts()
	_, err := s.ledger.update(names, func(_ int, old *wire.Publication) (*wire.Publication, error) {
		put, err := puts.behind(old.GetRecord())
		accountedFor := put != nil && !misnamed(old.GetRecord())
		if err != nil || accountedFor || !live(old.GetRecord()) {
			return nil, err
		}
		return tombstone(old.GetRecord()), nil
	})
	if err != nil {
		return err
	}
	return s.flush(ctx)
}

// puts reads the publications of folders, each once, during one update of the ledger.
type puts struct {
	ledger *ledger
	read   map[string]*wire.Publication
}

func (s *Service) newPuts() puts { return puts{s.ledger, map[string]*wire.Publication{}} }

func (p puts) named(name string) (top *wire.Publication, err error) {
	top, known := p.read[name]
	if !known {
		top, err = p.ledger.get(name)
		p.read[name] = top
	}
	return top, err
}

// behind returns the record of the put that accounts for a live record, or nil.
func (p puts) behind(r *wire.Record) (*wire.Record, error) {
	if !live(r) {
		return nil, nil
	} else if !inFolder(r) {
		return r, nil
	}
	top, err := p.named(topOf(r))
	if err != nil || !top.GetIndexed() || !bytes.Equal(top.GetRecord().GetCid(), r.GetRoot()) {
		return nil, err
	}
	return top.GetRecord(), nil
}
