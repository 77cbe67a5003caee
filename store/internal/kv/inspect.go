package kv

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"google.golang.org/protobuf/proto"
)

// inspection is what badger's files show without badger. Opening them is no
// test: that deletes the tables which the manifest does not list, and some
// damage to a table ends the process.
type inspection struct {
	// absent is set if there are no files.
	absent bool
	// unclean is set if rows may lie in logs, which badger cuts at the first damage without a word.
	unclean bool
	// sound and damaged are the tables on disk, by their numbers.
	sound, damaged []uint64
	// loss is set if some rows are out of reach: a table is damaged or missing.
	loss error
	// mismatch is set if the manifest does not list just the tables on disk.
	mismatch error
}

func (i inspection) problem() error {
	if i.absent {
		return errors.New("the index is missing")
	}
	return cmp.Or(i.loss, i.mismatch)
}

// inspectIndex reads all of badger's tables, and its manifest.
func (db *DB) inspectIndex() (i inspection, err error) {
	files, err := db.indexFiles()
	if err != nil {
		return i, err
	}
	listed, manifestErr := readManifest(db.dir)
	i.absent, i.mismatch = len(files) == 0, manifestErr
	var buffer []byte
	for _, f := range files {
		switch filepath.Ext(f.Name()) {
		case memtableExt:
			i.unclean = true
		case valueLogExt:
			i.unclean = i.unclean || f.Size() > emptyValueLogBytes
		}
		id, isTable := table.ParseFileID(f.Name())
		if !isTable {
			continue
		}
		_, isListed := listed[id]
		delete(listed, id)
		if !isListed {
			i.mismatch = cmp.Or(i.mismatch, fmt.Errorf("the index's manifest does not list %s", f.Name()))
		}
		err := checkTable(filepath.Join(db.dir, f.Name()), &buffer)
		if err == nil {
			i.sound = append(i.sound, id)
			continue
		}
		i.damaged = append(i.damaged, id)
		if isListed || manifestErr != nil { // otherwise a crash came while it was written
			i.loss = cmp.Or(i.loss, err)
		}
	}
	for id := range listed {
		i.loss = cmp.Or(i.loss, fmt.Errorf("the index's table %s is missing", table.IDToFilename(id)))
	}
	return i, nil
}

func readManifest(dir string) (tables map[uint64]badger.TableManifest, err error) {
	file, _, err := openRegular(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("the index's manifest is missing")
	}
	if err == nil {
		defer file.Close()
		err = guard(func() error {
			manifest, _, err := badger.ReplayManifestFile(file, 0, badger.DefaultOptions(dir).WithLogger(nil))
			tables = manifest.Tables
			return err
		})
	}
	if err != nil {
		return nil, fmt.Errorf("the index's manifest cannot be read: %.100w", err)
	}
	return tables, nil
}

// checkTable reads a table into a buffer that it keeps for the next, and checks every byte.
func checkTable(path string, buffer *[]byte) error {
	file, size, err := openRegular(path)
	if err == nil {
		defer file.Close()
		*buffer = slices.Grow((*buffer)[:0], int(size))[:size]
		_, err = io.ReadFull(file, *buffer)
	}
	if err != nil {
		return fmt.Errorf("the index's table %s cannot be read: %w", filepath.Base(path), err)
	}
	if !tableIsSound(*buffer) {
		return fmt.Errorf("the index's table %s is damaged", filepath.Base(path))
	}
	return nil
}

// tableIsSound follows badger's table/builder.go. A table is blocks, then an index
// of them and its checksum. A block is rows, then their checksum. The index
// and each checksum are followed by their length.
func tableIsSound(raw []byte) bool {
	raw, sum := cutSuffixed(raw)
	blocks, rawIndex := cutSuffixed(raw)
	if !checksumHolds(rawIndex, sum) {
		return false
	}
	sound := true
	err := guard(func() error { // flatbuffers check no bounds
		index := fb.GetRootAsTableIndex(rawIndex, 0)
		var block fb.BlockOffset
		for i := 0; i < index.OffsetsLength() && sound; i++ {
			index.Offsets(&block, i)
			sound = checksumHolds(cutSuffixed(blocks[block.Offset():][:block.Len()]))
		}
		return nil
	})
	return sound && err == nil
}

// cutSuffixed splits off the field that ends raw and is followed by its length. Both are nil if there is none.
func cutSuffixed(raw []byte) (before, field []byte) {
	end := len(raw) - 4
	if end < 0 || int64(binary.BigEndian.Uint32(raw[end:])) > int64(end) {
		return nil, nil
	}
	start := end - int(binary.BigEndian.Uint32(raw[end:]))
	return raw[:start], raw[start:end]
}

func checksumHolds(data, rawSum []byte) bool {
	var sum pb.Checksum
	if len(data) == 0 || proto.Unmarshal(rawSum, &sum) != nil {
		return false
	}
	if sum.GetAlgo() != pb.Checksum_CRC32C {
		return false
	}
	return y.VerifyChecksum(data, &sum) == nil
}
