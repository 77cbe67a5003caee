package datadir

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/bits"
	"os"

	"peerd/internal/disk"
)

// What is appended to the name of a file for its relatives.
const (
	spareExt   = ".spare"   // its content, and then the SHA-256 of that
	oldExt     = ".old"     // what it held before it was replaced
	damagedExt = ".damaged" // what it held before it was repaired
)

// spare returns what a file held when it was last known to be right, or nil if
// there is no sound record of that.
func (d *Dir) spare(name string) []byte {
	raw, _ := os.ReadFile(d.Path(name + spareExt)) // an unreadable spare is as good as none
	data := raw[:max(len(raw)-sha256.Size, 0)]
	if !bytes.Equal(raw, withChecksum(data)) {
		return nil
	}
	return data
}

func withChecksum(data []byte) []byte {
	sum := sha256.Sum256(data)
	return append(bytes.Clone(data), sum[:]...)
}

// saveSpare only warns if it fails, since the next start tries again.
func (d *Dir) saveSpare(name string, data []byte) {
	if err := d.write(name+spareExt, withChecksum(data)); err != nil {
		d.warn(name+spareExt, "could not save the spare, so damage to "+name+" cannot be repaired", "error", err)
	}
}

// write makes a file hold data, and touches nothing if it does already.
func (d *Dir) write(name string, data []byte) error {
	if now, err := os.ReadFile(d.Path(name)); err == nil && bytes.Equal(now, data) {
		return nil
	}
	return disk.WriteFile(d.Path(name), data)
}

// repair overwrites a damaged file, or makes a missing one, whose content is nil.
// It copies the damaged content and does not move it: if the write then failed,
// the next start would take the file for one that was removed on purpose.
func (d *Dir) repair(name string, content, right []byte) {
	var err error
	if len(content) > 0 {
		err = d.write(name+damagedExt, content)
	}
	if err == nil {
		err = d.write(name, right)
	}
	if err != nil {
		d.warn(name, "could not write the repaired file; its spare serves until a later start can", "error", err)
	}
}

// keepOld saves what a file held as NAME.old. What was there moves to NAME.old.1,
// NAME.old.2 and so on, so that a second mistake does not cost the first key.
func (d *Dir) keepOld(name string, data []byte) error {
	latest := name + oldExt
	earlier, err := d.read(latest)
	if err != nil {
		return err
	}
	if earlier != nil && !bytes.Equal(earlier, data) {
		number := 1
		for d.has(fmt.Sprint(latest, ".", number)) {
			number++
		}
		if err := os.Rename(d.Path(latest), d.Path(fmt.Sprint(latest, ".", number))); err != nil {
			return err
		}
	}
	return d.write(latest, data)
}

// oneBitApart reports the kind of damage that can leave a text well-formed.
func oneBitApart(a, b []byte) bool {
	if len(a) != len(b) {
		return false
	}
	flipped := 0
	for i := range a {
		flipped += bits.OnesCount8(a[i] ^ b[i])
	}
	return flipped == 1
}

// remove durably deletes those of the files that exist.
func (d *Dir) remove(names ...string) error {
	for _, name := range names {
		if !d.has(name) {
			continue
		}
		if err := os.Remove(d.Path(name)); err != nil {
			return err
		}
		if err := disk.SyncDir(d.path); err != nil {
			return err
		}
	}
	return nil
}
