package names

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"maps"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// Folders looks inside folders. Whatever takes a context may wait for the disk or
// for other peers, and is called in disk work.
type Folders interface {
	// Probe returns the CID that a path leads to, or fails with [fileref.ErrNoEntry].
	Probe(ctx context.Context, ref fileref.Ref) (cid.Cid, error)
	// Entries returns a reader of all that lies below a root, without reading anything yet.
	Entries(root cid.Cid) EntryReader
}

// EntryReader lists a folder, which may be too large to hold in memory.
type EntryReader interface {
	// Next returns some more entries, or none at the end.
	Next(ctx context.Context) ([]Entry, error)
	// Close is called in disk work, unless the peer crashes.
	Close()
}

// Entry is a file, a symlink or a folder somewhere inside a folder.
type Entry struct {
	// Path leads to it from the top, with slashes.
	Path   string
	CID    cid.Cid
	Size   int64
	Folder bool
}

// folderWait is how long a removal waits for the entries of a folder to go.
const folderWait = 3 * publishWait

// maxFolderEntries bounds the names that one folder gets.
const maxFolderEntries = 1 << 20

var (
	errSuperseded = errors.New("the name has been put again")
	errTooMany    = errors.New("the folder has too many entries")
)

// AwaitFolders waits until the entries below some names that were removed have gone too.
func (s *Service) AwaitFolders(t *task.Task, names []string) error {
	done := func() bool {
		return !slices.ContainsFunc(names, func(name string) bool { return s.ledger.folders[name] })
	}
	if done() || t.Within(folderWait, func() error { return s.ledger.folderDone.Wait(t, done) }) == nil {
		return nil
	}
	return errors.New("the folder's entries are still being removed")
}

// catalogue brings the names below one into line with its record: the entries of
// its folder get records, and those of the folder that it replaced lose theirs.
func (s *Service) catalogue(t *task.Task, name string) error {
	// A peer that was restored may not know the latest folder, or all of its entries.
	for _, span := range []ring.Span{catalog.Named("", name), ring.Prefixed(name + "/")} {
		if _, err := s.catchUp(t, span, allPages); err != nil {
			return err
		}
	}
	var respelt map[string]string
	top, err := s.ledger.get(name)
	if err == nil && top.GetIndexed() {
		respelt, err = s.addEntries(t, top.GetRecord())
	}
	switch {
	case errors.Is(err, errSuperseded):
		return nil // the put has asked for another round
	case errors.Is(err, errTooMany), errors.Is(err, fileref.ErrMalformed):
		s.cfg.Log.Warn("a folder is listed only in part", "name", name, "error", err)
	case errors.Is(err, fileref.ErrNotFound) && s.cfg.Copies.Standing(CID(top.GetRecord()), s.self).Wanted == 0:
		// It is gone for good.
	case err != nil:
		return err
	}
	misnamed := func(r *wire.Record) bool {
		right, known := respelt[string(r.GetPath())]
		return known && TopOf(r) == name && r.GetName() != name+"/"+right
	}
	err = s.ledger.each(t, name+"/", func(batch []*wire.Publication) error { return s.removeOrphans(t, batch, misnamed) })
	if err != nil {
		return err
	}
	s.tellHolders(top.GetRecord())
	return s.ledger.catalogued(t, name, top.GetRecord().GetSequence())
}

// addEntries returns, by their paths, the names of the entries that are not named as they are spelt.
func (s *Service) addEntries(t *task.Task, top *wire.Record) (respelt map[string]string, err error) {
	batch, unnamed := map[string]*wire.Record{}, 0
	add := func(e Entry, below string) error {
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
		return s.addBatch(t, top, batch)
	}
	// An entry that is not spelt as a name must be waits until all its siblings are known.
	var unclean []Entry
	paths, count := newPathSet(), 0
	walkErr := s.eachEntry(t, CID(top), func(e Entry) error {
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
	_ = inBulk(t, len(unclean), func() error { // it cannot fail
		respelt = respell(unclean, paths)
		return nil
	})
	for _, e := range unclean {
		if err := add(e, respelt[e.Path]); err != nil {
			return nil, err
		}
	}
	if unnamed > 0 {
		s.cfg.Log.Warn("some entries of a folder are not listed, since their names are too long", "name", top.GetName(), "entries", unnamed)
	}
	if err := s.addBatch(t, top, batch); err != nil {
		return nil, err
	}
	return respelt, walkErr
}

// eachEntry reads a folder beside the loop, and shows visit its entries inside it.
func (s *Service) eachEntry(t *task.Task, root cid.Cid, visit func(Entry) error) error {
	reader := s.cfg.Folders.Entries(root)
	defer s.cfg.Env.OnDisk(func() error {
		reader.Close()
		return nil
	}, func(error) {})
	for {
		var entries []Entry
		err := t.OnDiskContext(func(ctx context.Context) (err error) {
			entries, err = reader.Next(ctx)
			return err
		})
		if err != nil || len(entries) == 0 {
			return err
		}
		for _, e := range entries {
			if err := visit(e); err != nil {
				return err
			}
		}
	}
}

// addBatch gives each name to the latest put that has it.
func (s *Service) addBatch(t *task.Task, top *wire.Record, batch map[string]*wire.Record) error {
	puts := s.newPuts()
	_, err := s.ledger.Update(t, slices.Sorted(maps.Keys(batch)), func(name string, old *wire.Publication) (*wire.Publication, error) {
		now, err := puts.named(top.GetName())
		if err != nil {
			return nil, err
		}
		if now.GetRecord().GetSequence() != top.GetSequence() {
			return nil, errSuperseded
		}
		put, err := puts.behind(old.GetRecord())
		if err != nil {
			return nil, err
		}
		sameEntry := bytes.Equal(old.GetRecord().GetPath(), batch[name].GetPath()) && slices.Equal(old.GetRecord().GetTags(), top.GetTags())
		done := put.GetSequence() == top.GetSequence() && sameEntry
		if done || put.GetSequence() > top.GetSequence() {
			return nil, nil
		}
		return &wire.Publication{Record: batch[name]}, nil
	})
	if err != nil {
		return err
	}
	return s.publishUnlisted(t)
}

// removeOrphans removes the entries whose folders are no longer published, and
// those that release 1 named otherwise.
func (s *Service) removeOrphans(t *task.Task, batch []*wire.Publication, misnamed func(*wire.Record) bool) error {
	var names []string
	for _, p := range batch {
		if r := p.GetRecord(); Live(r) && InFolder(r) {
			names = append(names, r.GetName())
		}
	}
	puts := s.newPuts()
	_, err := s.ledger.Update(t, names, func(_ string, old *wire.Publication) (*wire.Publication, error) {
		put, err := puts.behind(old.GetRecord())
		if err != nil {
			return nil, err
		}
		accountedFor := put != nil && !misnamed(old.GetRecord())
		if accountedFor || !Live(old.GetRecord()) {
			return nil, nil
		}
		return Tombstone(old.GetRecord()), nil
	})
	if err != nil {
		return err
	}
	return s.publishUnlisted(t)
}

// puts reads the publications of folders, each once, during one update of the ledger.
type puts struct {
	ledger *Ledger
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
	if !Live(r) {
		return nil, nil
	}
	if !InFolder(r) {
		return r, nil
	}
	top, err := p.named(TopOf(r))
	hasEntry := top.GetIndexed() && bytes.Equal(top.GetRecord().GetCid(), r.GetRoot())
	if err != nil || !hasEntry {
		return nil, err
	}
	return top.GetRecord(), nil
}
