package kv

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"google.golang.org/protobuf/proto"

	"peerd/internal/disk"
)

// Importer converts the rows of an old or salvaged index into those of a new journal.
// It passes each row that it wants kept to keep, and no key twice.
type Importer interface {
	// Row is given each row in order, with badger's "user meta". The bytes last only for the call.
	Row(key, value []byte, meta byte, keep func(key, value []byte)) error
	// Finish follows the last row. Once it has returned nil, the old index may be deleted.
	Finish(keep func(key, value []byte)) error
	// Close is told whether the new journal is in place. It is not called where a
	// failure leaves that in doubt, which the next start settles as it would a crash.
	Close(installed bool)
}

// importIndex makes a new journal of all rows that can be read, and then a new
// index. Until that journal is in place, a crash leaves what there was.
//
// Without salvage it goes ahead only if nothing is known to be lost.
func (db *DB) importIndex(log survey, salvage bool) error {
	_ = db.closeIndex() // what it cannot write, its logs still have
	files, err := db.inspectIndex()
	if err != nil {
		return err
	}
	if err := db.checkRoomToImport(); err != nil {
		return err
	}
	complete := errors.Is(log.problem, errNoJournal) && files.loss == nil
	if err := db.openRemains(files); err != nil {
		if !salvage {
			return fmt.Errorf("%w: %w, and the index does not open: %.200w", ErrNeedsRecovery, log.problem, err)
		}
		complete = false
		if err := db.openWithoutLogs(); err != nil {
			return err
		}
	}
	stored, err := db.storedState()
	if err == nil && checkDigest(db.newView(), stored) != nil {
		complete = false
	}
	if !complete && !salvage {
		return fmt.Errorf("%w: %w, and %w", ErrNeedsRecovery, log.problem, errWrongDigest)
	}
	if err := db.overlayJournal(log, stored.sequence); err != nil {
		return err
	}
	last, err := db.importRows(max(stored.sequence, log.last.sequence), complete)
	if err != nil {
		return err
	}
	return db.rebuildIndex(last)
}

// checkRoomToImport keeps a full disk from stopping an import halfway. All of badger's data is written once more.
func (db *DB) checkRoomToImport() error {
	files, err := db.indexFiles()
	if err != nil {
		return err
	}
	need := 2*LeastFree + disk.Allocated(filepath.Join(db.dir, journalName))
	for _, f := range files {
		need += disk.Allocated(filepath.Join(db.dir, f.Name()))
	}
	return CheckRoom(db.dir, need)
}

// openRemains opens the sound tables as an index, whatever the manifest says.
func (db *DB) openRemains(files inspection) error {
	for _, id := range files.damaged {
		if err := db.dropDamagedTable(id, files); err != nil {
			return err
		}
	}
	if files.problem() != nil {
		if err := writeManifest(db.dir, files.sound); err != nil {
			return err
		}
	}
	err := db.removeIndexFiles(func(f fs.FileInfo) bool {
		// The registry has the keys of an encrypted database, so here it has nothing.
		return f.Size() == 0 || f.Name() == badger.KeyRegistryFileName
	})
	if err != nil {
		return err
	}
	return db.openBadger(false)
}

func (db *DB) dropDamagedTable(id uint64, files inspection) error {
	if files.loss == nil { // the manifest never listed it, so a crash came while it was written
		return os.Remove(table.NewFilename(id, db.dir))
	}
	return db.setAside(table.IDToFilename(id))
}

// openWithoutLogs sets aside the logs that keep the index from opening: the memtables' if that is enough, or else all.
func (db *DB) openWithoutLogs() (err error) {
	for _, ext := range []string{memtableExt, valueLogExt} {
		for _, name := range disk.Named(db.dir, ext) {
			if err := db.setAside(name); err != nil {
				return err
			}
		}
		err = db.openBadger(false)
		if err == nil {
			return nil
		}
	}
	return err
}

// writeManifest lists tables on level 0, where they may overlap and the latest
// version of a key wins. The layout is that of badger's manifest.go.
func writeManifest(dir string, tables []uint64) error {
	const header = "Bdgr\x00\x00\x00\x08"
	var set pb.ManifestChangeSet
	for _, id := range tables {
		set.Changes = append(set.Changes, &pb.ManifestChange{Id: id, Op: pb.ManifestChange_CREATE})
	}
	changes, err := proto.Marshal(&set)
	if err != nil {
		return err
	}
	raw := binary.BigEndian.AppendUint32([]byte(header), uint32(len(changes)))
	raw = binary.BigEndian.AppendUint32(raw, crc32.Checksum(changes, castagnoli))
	return disk.WriteFile(filepath.Join(dir, badger.ManifestFilename), append(raw, changes...))
}

// overlayJournal lays the rows of the journal's intact frames over the remains
// of an index that had reached some commit. Where the index may have seen a later
// change to a row, in a frame that is lost, its own row stands.
func (db *DB) overlayJournal(log survey, indexed uint64) error {
	rows := newOverlay()
	remains := db.newView()
	defer remains.release()
	_, err := surveyJournal(db.dir, func(f frame, _ bool) error {
		sequence := f.state.sequence
		lostLater := sequence < log.lastGap || log.last.sequence < indexed
		decoded, err := decodeRows(bytes.Clone(f.rows))
		for _, r := range decoded {
			if lostLater && sequence <= indexed {
				if stored, _ := remains.Get(r.key); stored != nil { // a row that cannot be read is none
					continue
				}
			}
			rows.ReplaceOrInsert(r)
		}
		return err
	})
	db.overlay.Store(rows)
	return err
}

// importRows writes and installs the new journal, and returns its state.
func (db *DB) importRows(sequence uint64, complete bool) (state, error) {
	d, err := newDraft(db.dir, sequence)
	if err != nil {
		return state{}, err
	}
	defer d.discard()
	importer := db.opts.NewImporter()
	if err := db.draftRows(d, importer, complete); err != nil {
		importer.Close(false)
		return state{}, err
	}
	if err := db.install(d); err != nil {
		return state{}, err
	}
	importer.Close(true)
	return d.state, nil
}

// draftRows does all that comes before the new journal is installed.
func (db *DB) draftRows(d *draft, importer Importer, complete bool) (err error) {
	v := db.newView()
	defer v.release()
	salvaged := !complete
	scanErr := v.scan(nil, nil, func(r row, meta byte) bool {
		if r.key[0] == 0 {
			salvaged = salvaged || bytes.Equal(r.key, SalvagedKey)
			return true
		}
		err = importer.Row(r.key, r.value, meta, d.add)
		return err == nil
	})
	err = cmp.Or(err, scanErr)
	if err != nil {
		return err
	}
	if d.state.bytes == 0 {
		if err := db.opts.BeforeCreate(); err != nil {
			return err
		}
	}
	if salvaged {
		d.add(SalvagedKey, []byte{})
	}
	if err := importer.Finish(d.add); err != nil {
		return err
	}
	d.endSnapshot()
	// A full disk shows here, while it is still certain that nothing is installed.
	if err := d.sync(); err != nil {
		return err
	}
	return db.keepOldJournal()
}

// keepOldJournal sets a damaged journal aside under a second name, so that there is no moment without one.
func (db *DB) keepOldJournal() error {
	path := filepath.Join(db.dir, journalName)
	second := path + ".damaged"
	_ = os.Remove(second) // only a crash leaves one
	err := os.Link(path, second)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil { // the file system has no links, or it is not a file
		return db.setAside(journalName)
	}
	return db.setAside(filepath.Base(second))
}
