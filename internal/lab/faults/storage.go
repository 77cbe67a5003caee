package faults

import (
	"context"
	"maps"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/part"
	"peerd/internal/usecase"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/walk"
	"peerd/protocol/wire"
)

// This file shows a disk to each protocol through the interface that it declares.

const copiesTable = "copies"

// files is [usecase.Files]. A run puts no folders.
type files struct{ *disk }

func (s files) File(root cid.Cid) (usecase.File, bool) {
	f, held := s.files[root]
	return usecase.File{Pinned: f.pinned, Copy: f.copy}, held
}

func (s files) Select(wanted func(usecase.File) bool) []cid.Cid {
	return slices.DeleteFunc(s.roots(), func(root cid.Cid) bool {
		f, _ := s.File(root)
		return !wanted(f)
	})
}

func (files) IsFolder(context.Context, cid.Cid) (bool, error) { return false, nil }

func (s files) Size(_ context.Context, root cid.Cid) (int64, error) { return s.layouts.size(root), nil }

func (files) Probe(context.Context, fileref.Ref) (cid.Cid, error) {
	return cid.Undef, fileref.ErrNoEntry
}

func (files) Entries(cid.Cid) names.EntryReader { return noEntries{} }

type noEntries struct{}

func (noEntries) Next(context.Context) ([]names.Entry, error) { return nil, nil }
func (noEntries) Close()                                      {}

func (s files) Unpin(root cid.Cid) error {
	if _, held := s.files[root]; !held {
		return fileref.ErrNotFound
	}
	return s.release(root, file{pinned: true})
}

func (s files) Evict(root cid.Cid) error {
	if _, held := s.files[root]; !held {
		return fileref.ErrNotFound
	}
	return s.evict(root)
}

// copyStorage is [copies.Storage].
type copyStorage struct{ *disk }

func (s copyStorage) File(root cid.Cid) copies.File {
	f, held := s.files[root]
	shown := copies.File{Pinned: f.pinned, Copy: f.copy, Size: f.size}
	switch {
	case f.pinned:
		shown.Kind = "pinned"
	case f.copy:
		shown.Kind = "copy"
	case held:
		shown.Kind = "cache"
	}
	return shown
}

func (s copyStorage) Room() (capacity, kept, used int64) {
	u := s.usage()
	return s.capacity, u.kept, u.used
}

func (s copyStorage) DiskHolds(int64) bool       { return s.fault() == nil }
func (s copyStorage) Release(root cid.Cid) error { return s.release(root, file{copy: true}) }
func (s copyStorage) Evict(root cid.Cid) error   { return s.evict(root) }

func (s copyStorage) Save(rows map[string][]byte) error {
	keys := slices.Sorted(maps.Keys(rows))
	values := make([][]byte, len(keys))
	for i, key := range keys {
		values[i] = rows[key]
	}
	return s.table(copiesTable).Write(keys, values)
}

func (s copyStorage) saved(restore func(value []byte) error) (err error) {
	_ = s.table(copiesTable).Scan("", lastKey, func(_ string, value []byte) bool { // a table in memory cannot fail
		err = restore(value)
		return err == nil
	})
	return err
}

// hasManifest reports whether one of a publisher's is saved that asks for copies of a file. A lease names no file.
func (d *disk) hasManifest(root cid.Cid, publisher peer.ID) (found bool) {
	_ = copyStorage{d}.saved(func(value []byte) error { // a row that cannot be read is no manifest
		var row wire.Holding
		err := proto.Unmarshal(value, &row)
		m := row.GetManifest()
		found = found || string(m.GetCid()) == root.KeyString() && peer.ID(m.GetPublisher()) == publisher && m.GetCopies() > 0
		return err
	})
	return found
}

// overlayStore is [gossip.Store] and [walk.Store].
type overlayStore struct{ *process }

func keyOf(root cid.Cid) protocol.Key { return protocol.Key(root.KeyString()) }

func rootOf(key protocol.Key) cid.Cid {
	root, _ := cid.Cast([]byte(key)) // every key of a run is a CID
	return root
}

func (s overlayStore) Load() float64 {
	return min(float64(s.disk.usage().used)/float64(s.disk.capacity), 1) // the model evicts no cache
}

func (s overlayStore) Keys() (keys []protocol.Key) {
	for _, root := range s.disk.roots() {
		if !part.Is(root) {
			keys = append(keys, keyOf(root))
		}
	}
	return keys
}

func (s overlayStore) Holds(key protocol.Key) bool { return s.disk.holds(rootOf(key)) }

func (s overlayStore) Read(key protocol.Key) (size int64, content []byte, ok bool) {
	return s.disk.layouts.size(rootOf(key)), nil, s.Holds(key)
}

func (s overlayStore) Keep(offered walk.File) bool {
	if s.disk.fault() != nil {
		return false
	}
	s.download(rootOf(offered.Key), file{}, func(error) {})
	return true
}
