package store

import (
	"bytes"
	"fmt"
	"os"

	"peerd/internal/disk"
)

// Format 1 had no journal. It kept every block that was not in a file under
// blockPrefix, in badger's value log if it had inlineBytes or more, and a
// pointer under the same prefix with this "user meta".
const format1PointerMeta = 1

// format1ScratchPrefix began keys that mean nothing.
const format1ScratchPrefix = 'z'

// upgrade is the [kv.Importer] that brings rows into today's format: it gives
// pointers keys of their own, and moves blocks from the value log into packs.
// Rows that are in that format already pass unchanged.
type upgrade struct {
	store *Store
	opts  Options
	// mounted is set if the folder of blocks is the right one, or is to be taken as it is.
	mounted bool
	// serial is above all that the rows use.
	serial uint64

	pack    run
	written []string // the packs so far
}

func (s *Store) newUpgrade(opts Options) *upgrade {
	_, err := os.Stat(s.large.path(markerName))
	return &upgrade{store: s, opts: opts, mounted: opts.Recover || err == nil || s.large.hasFiles()}
}

// Row implements [kv.Importer].
func (u *upgrade) Row(key, value []byte, meta byte, keep func(key, value []byte)) error {
	prefix, hash := key[0], key[1:]
	switch {
	case prefix == pointerPrefix, prefix == blockPrefix && meta == format1PointerMeta:
		if !u.mounted {
			return errAway(u.store.large.dir)
		}
		if p, valid := decodePointer(value); valid {
			u.serial = max(u.serial, nextFolder(p.serial))
			keep(pointerKey(hash), value)
		}
	case prefix == blockPrefix && len(value) >= inlineBytes:
		if matches(hash, value) { // or else the block is found to be lost
			return u.addToPack(hash, value, keep)
		}
	case prefix == serialPrefix && len(value) == 8:
		u.serial = max(u.serial, decodeUint64(value))
	case prefix != format1ScratchPrefix:
		keep(key, value)
	}
	return nil
}

func (u *upgrade) addToPack(hash, data []byte, keep func(key, value []byte)) error {
	large, r := u.store.large, &u.pack
	if len(r.data) == 0 {
		// No marker is made yet, since a later row may show that this is the wrong folder.
		if err := disk.MakeDir(large.dir); err != nil {
			return err
		}
		if err := large.startSerials(); err != nil {
			return err
		}
		r.to.serial = large.newSerial()
	}
	keep(pointerKey(hash), pointerInPack(r.to.serial, uint32(len(r.data)), data).encode())
	r.data, r.hashes = append(r.data, data...), append(r.hashes, hash...)
	if len(r.data) >= openPackBytes {
		return u.writePack(keep)
	}
	return nil
}

func (u *upgrade) writePack(keep func(key, value []byte)) error {
	r := u.pack
	if len(r.data) == 0 {
		return nil
	}
	name := packName(r.to.serial)
	u.pack, u.written = run{data: r.data[:0]}, append(u.written, name)
	u.serial = max(u.serial, nextFolder(r.to.serial))
	keep(runKey(r.to.serial, uint32(len(r.data))), bytes.Clone(r.hashes))
	return u.store.large.createAll(map[string][][]byte{name: {r.data}})
}

// Finish implements [kv.Importer].
func (u *upgrade) Finish(keep func(key, value []byte)) error {
	if err := u.writePack(keep); err != nil {
		return err
	}
	// The new packs keep their unconfirmed names until the journal is in place, and
	// without a marker a kill in between would make the folder look unmounted.
	if len(u.written) > 0 {
		if err := u.store.large.mark(); err != nil {
			return err
		}
	}
	keep([]byte{serialPrefix}, encodeUint64(u.serial))
	if u.opts.BeforeUpgrade == nil {
		return nil
	}
	if err := u.opts.BeforeUpgrade(); err != nil {
		return fmt.Errorf("record the new format: %w", err)
	}
	return nil
}

// Close implements [kv.Importer].
func (u *upgrade) Close(installed bool) {
	large := u.store.large
	if installed {
		large.confirm(u.written...)
		u.store.log.Info("gave the store a new journal", "packs_written", len(u.written))
		return
	}
	for _, name := range u.written {
		_ = os.Remove(large.path(name) + unconfirmedExt) // or a later start does
	}
}
