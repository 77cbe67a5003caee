package kv

import (
	"bufio"
	"errors"
	"os"
	"path/filepath"

	"peerd/internal/disk"
)

const (
	journalName = "journal"

	// The journal keeps zeros after its last frame: half the size of its rows,
	// within these bounds. A full disk cannot take that room away, so removals can
	// still be recorded. And a sync of overwritten bytes needs no write of metadata.
	leastReserve = 512 << 10
	mostReserve  = 32 << 20
	// reserveStep is how many zeros are added at once, beyond what a frame uses up.
	reserveStep = 256 << 10

	// snapshotFrameBytes is small, since one damaged byte costs a whole frame.
	snapshotFrameBytes = 16 << 10
)

var zeros [reserveStep]byte

// journal appends frames to a file.
type journal struct {
	file *os.File
	end  int64 // of the last frame
	size int64 // of the file, with the reserve
}

// openJournal goes on after the frame that ends at end. Whatever a crash left
// there is overwritten in time, and until then fails its checksum.
func (db *DB) openJournal(end int64) error {
	file, err := os.OpenFile(filepath.Join(db.dir, journalName), os.O_RDWR|disk.NoWait, 0)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	db.journal = &journal{file: file, end: end, size: info.Size()}
	db.journalBytes.Store(end)
	return nil
}

// append makes a frame durable. With grow, it also tops up the reserve.
func (j *journal) append(f frame, grow bool) error {
	encoded := f.appendTo(make([]byte, 0, headerBytes+len(f.rows)), j.end)
	end := j.end + int64(len(encoded))
	_, err := j.file.WriteAt(encoded, j.end)
	if err == nil {
		j.size = max(j.size, end)
		if grow {
			j.reserve(end, f.state)
		}
		err = disk.SyncData(j.file)
	}
	if err != nil {
		// The caller is told that the commit failed, so it should not count after a restart.
		_, _ = j.file.WriteAt(zeros[:headerBytes], j.end)
		return ExplainFull(err)
	}
	j.end = end
	return nil
}

// reserve writes zeros until there are enough after end, or the disk takes no more.
func (j *journal) reserve(end int64, s state) {
	wanted := min(max(s.bytes/2, leastReserve), mostReserve)
	for j.size < end+wanted {
		n, err := j.file.WriteAt(zeros[:], j.size)
		j.size += int64(n)
		if err != nil {
			return // the frame itself has its room, and the next one tries again
		}
	}
}

// draft is a journal that is being written beside the real one.
type draft struct {
	journal
	out      *bufio.Writer
	state    state
	snapshot []byte // rows that are in no frame yet
	scratch  []byte
}

// newDraft begins a snapshot of the map as it was after a commit.
func newDraft(dir string, sequence uint64) (*draft, error) {
	file, err := os.OpenFile(filepath.Join(dir, journalName+".new"), os.O_RDWR|os.O_CREATE|os.O_TRUNC|disk.NoWait, 0o600)
	if err != nil {
		return nil, ExplainFull(err)
	}
	return &draft{journal: journal{file: file}, out: bufio.NewWriterSize(file, readAheadBytes), state: state{sequence: sequence}}, nil
}

// add puts a row into the snapshot. No key may come twice.
func (d *draft) add(key, value []byte) {
	d.state.add(key, value)
	d.snapshot = appendRow(d.snapshot, row{key, value})
	if len(d.snapshot) >= snapshotFrameBytes {
		d.write(frame{kind: snapshotFrame, state: state{sequence: d.state.sequence}, rows: d.snapshot})
		d.snapshot = d.snapshot[:0]
	}
}

func (d *draft) endSnapshot() { d.write(frame{kind: baseFrame, state: d.state, rows: d.snapshot}) }

func (d *draft) write(f frame) {
	d.scratch = f.appendTo(d.scratch[:0], d.end)
	_, _ = d.out.Write(d.scratch) // sync reports it
	d.end += int64(len(d.scratch))
}

// sync makes all that has been written durable, with a reserve after it.
func (d *draft) sync() error {
	if err := d.out.Flush(); err != nil {
		return ExplainFull(err)
	}
	d.size = max(d.size, d.end)
	d.reserve(d.end, d.state)
	return ExplainFull(d.file.Sync())
}

// discard deletes the draft, unless it has become the journal.
func (d *draft) discard() {
	_ = d.file.Close()           // install may have closed it
	_ = os.Remove(d.file.Name()) // and renamed it
}

// install makes a draft the journal. It needs writing, or a closed gate.
func (db *DB) install(d *draft) error {
	if err := errors.Join(d.sync(), d.file.Close()); err != nil {
		return err
	}
	old := db.journal
	if old != nil {
		_ = old.file.Close() // Windows replaces no file that is open; every frame in it was synced
	}
	end := d.end
	renameErr := os.Rename(d.file.Name(), filepath.Join(db.dir, journalName))
	if renameErr != nil && old == nil {
		return renameErr
	}
	if renameErr != nil {
		end = old.end
	}
	db.journal = nil
	err := db.openJournal(end)
	if err == nil {
		err = disk.SyncDir(db.dir)
	}
	if err != nil {
		// A commit now might go to a file that a power cut takes away.
		db.failure.Store(&err)
	}
	return errors.Join(renameErr, err)
}
