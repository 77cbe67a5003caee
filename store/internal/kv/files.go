package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"

	"peerd/internal/disk"
)

// The files that badger makes.
const (
	tableExt    = ".sst"
	memtableExt = ".mem"
	valueLogExt = ".vlog"
	discardName = "DISCARD"

	// emptyValueLogBytes is the size of a value log that has only its header.
	emptyValueLogBytes = 20
)

// SetAsideName is the folder for files that cannot be accounted for, and so must not be deleted.
const SetAsideName = "set-aside"

func isIndexFile(name string) bool {
	fixed := []string{badger.ManifestFilename, "MANIFEST-REWRITE", badger.KeyRegistryFileName, badger.KeyRegistryRewriteFileName, discardName, "LOCK"}
	return slices.Contains(fixed, name) || slices.Contains([]string{tableExt, memtableExt, valueLogExt}, filepath.Ext(name))
}

// indexFiles lists badger's files. Anything else that has such a name is in
// badger's way, and is set aside first.
func (db *DB) indexFiles() (files []fs.FileInfo, err error) {
	entries, err := os.ReadDir(db.dir)
	if err != nil {
		return nil, err
	}
	for _, e := range entries {
		if !isIndexFile(e.Name()) {
			continue
		}
		info, err := e.Info()
		switch {
		case errors.Is(err, fs.ErrNotExist): // badger is at work
		case err != nil:
			return nil, err
		case info.Mode().IsRegular():
			files = append(files, info)
		default:
			db.log.Warn("set aside something that was in the way of the store's index", "path", filepath.Join(db.dir, e.Name()))
			if err := db.setAside(e.Name()); err != nil {
				return nil, err
			}
		}
	}
	return files, nil
}

// prepareTables fails unless badger can make tables of that many bytes. When it
// cannot make the output of a compaction, it reports success and deletes the input.
func (db *DB) prepareTables(bytes int64) error {
	if err := CheckRoom(db.dir, bytes); err != nil {
		return err
	}
	if _, err := db.indexFiles(); err != nil {
		return err
	}
	// This finds a folder that is read-only, and a process that is out of descriptors.
	probe, err := os.OpenFile(filepath.Join(db.dir, "probe"), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return ExplainFull(err)
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

// removeIndexFiles deletes those of badger's files that are unwanted. The index must be closed.
func (db *DB) removeIndexFiles(unwanted func(fs.FileInfo) bool) error {
	files, err := db.indexFiles()
	for _, f := range files {
		if unwanted(f) {
			err = errors.Join(err, os.Remove(filepath.Join(db.dir, f.Name())))
		}
	}
	return err
}

func (db *DB) setAside(name string) error {
	return SetAside(filepath.Join(db.dir, name), filepath.Join(db.dir, SetAsideName))
}

// SetAside moves a file into a folder, under a name that is free there.
func SetAside(path, folder string) error {
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	name := filepath.Base(path)
	for copies := 1; ; copies++ {
		err := disk.RenameNew(path, filepath.Join(folder, name))
		if !errors.Is(err, fs.ErrExist) {
			return err
		}
		name = fmt.Sprintf("%s.%d", filepath.Base(path), copies)
	}
}
