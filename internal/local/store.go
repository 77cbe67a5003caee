package local

import (
	"path/filepath"
	"regexp"
	"strings"
)

// A store, or only its folder of blocks, may lie on another disk behind a symlink
// or a bind mount. No data folder is around it there, so it has to be known by
// the names of its own files, which docs/internals/store.md gives.
var (
	blockFile   = regexp.MustCompile(`^[0-9a-f]{3}-1220[0-9a-f]{64}(\.new)?$`)
	packFile    = regexp.MustCompile(`^[0-9a-f]{3}\.pack(\.new)?$`)
	blockFolder = regexp.MustCompile(`^[0-9a-f]{4,}$`)
	recordFile  = regexp.MustCompile(`^(journal|MANIFEST|KEYREGISTRY|set-aside|[0-9]+\.(sst|mem|vlog))$`)
)

// IsStoreEntry reports whether the entry name of the folder dir holds blocks or
// records of some peer's store. dir must have no symlink in it.
func IsStoreEntry(dir, name string) bool {
	switch {
	case blockFile.MatchString(name):
		return true
	case packFile.MatchString(name):
		return holdsPacks(dir)
	case recordFile.MatchString(name):
		return holdsRecords(dir)
	}
	return false
}

// holdsPacks tells a store's folder from one such as 2024/, since a name like
// 001.pack proves little. Release 1 left no marker, but numbered its folders from 0000.
func holdsPacks(dir string) bool {
	name := filepath.Base(dir)
	if !blockFolder.MatchString(name) {
		return false
	}
	return strings.HasPrefix(name, "0") || exists(filepath.Dir(dir), "mounted")
}

// holdsRecords tells a store from another program's badger database. Release 1 had no journal.
func holdsRecords(dir string) bool {
	ofRelease1 := exists(dir, "KEYREGISTRY") && exists(dir, "large")
	return ofRelease1 || exists(dir, "journal.lock")
}
