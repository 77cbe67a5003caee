package names

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/task"
	"peerd/protocol/wire"
)

// The ledger keeps a row for each version of a name, the current one included. That
// row is written together with the name's record, so whatever takes the name later
// leaves the version behind as an older one, and no crash can come between the two.
//
// A name that release 1 put, or that was learnt from the network, has no row yet. Its
// record stands in for one, and gets the row in the write that repoints the name.
const (
	// versionRow is followed by a name and a NUL. That key holds the highest number
	// that the name has used, if above 1. Its versions follow, the newest first.
	versionRow = "v"
	// versionOfRow is followed by a CID, and the key of a version that has that content.
	versionOfRow = "w"
)

var errDamagedVersion = errors.New("the record of a version is damaged")

// Version is content that one of this peer's names has or had.
type Version struct {
	Name string
	// Number counts from 1. It is not used again while the name has any version.
	Number int
	Root   cid.Cid
	Size   int64
	// Time is when it was put, by this peer's clock.
	Time time.Time
	// Current is set if the name points at it. Only the lists of a name's versions tell.
	Current bool
	// The rest of its put is for a restore to repeat.
	Copies  int
	Tags    []string
	Indexed bool

	// sequence orders a name's versions. Time cannot, since a clock may step back, and
	// nor can Number, since a restored peer finds its versions in any order.
	sequence uint64
}

// OlderThan reports whether v came before another version of its name.
func (v Version) OlderThan(other Version) bool { return v.key() > other.key() }

func versionPrefix(name string) string { return versionRow + name + "\x00" }

func (v Version) key() string {
	key := binary.BigEndian.AppendUint64([]byte(versionPrefix(v.Name)), ^v.sequence)
	return string(binary.BigEndian.AppendUint64(key, ^uint64(v.Number)))
}

func (v Version) indexKey() string { return versionOfRow + v.Root.KeyString() + v.key() }

// encode gives the number and the time as 8 bytes each, and then the rest as an unsigned publication.
func (v Version) encode() ([]byte, error) {
	value := binary.BigEndian.AppendUint64(nil, uint64(v.Number))
	value = binary.BigEndian.AppendUint64(value, uint64(v.Time.UnixMicro()))
	return proto.MarshalOptions{}.MarshalAppend(value, &wire.Publication{Indexed: v.Indexed, Record: &wire.Record{
		Name: v.Name, Sequence: v.sequence, Cid: v.Root.Bytes(), Size: uint64(v.Size), Tags: v.Tags, Copies: uint32(v.Copies),
	}})
}

func decodeVersion(value []byte) (Version, error) {
	p := new(wire.Publication)
	if len(value) < 16 || proto.Unmarshal(value[16:], p) != nil {
		return Version{}, errDamagedVersion
	}
	v := versionOf(p)
	v.Number = int(binary.BigEndian.Uint64(value))
	v.Time = time.UnixMicro(int64(binary.BigEndian.Uint64(value[8:])))
	if v.Number < 1 || !v.Root.Defined() {
		return Version{}, errDamagedVersion
	}
	return v, nil
}

// versionOf returns a put as a version without a number. A record has no date, but
// its sequence number is the clock's unless that was behind.
func versionOf(p *wire.Publication) Version {
	r := p.GetRecord()
	return Version{
		Name: r.GetName(), Root: CID(r), Size: int64(r.GetSize()), Time: time.UnixMicro(int64(r.GetSequence())),
		Copies: int(r.GetCopies()), Tags: r.GetTags(), Indexed: p.GetIndexed(), sequence: r.GetSequence(),
	}
}

// history is the newest versions of one name.
type history struct {
	versions []Version // the newest first
	// last is the highest number that has been used.
	last int
	// unsaved is set if the current version has no row yet.
	unsaved bool
}

// readHistory returns the versions in a name's first limit rows, and before them the
// current one if that has no row. latest is the name's publication, or nil.
func (l *Ledger) readHistory(name string, latest *wire.Publication, limit int) (h history, err error) {
	var damage error
	err = l.Scan(versionPrefix(name), func(rest string, value []byte) bool {
		if rest == "" {
			last, _ := binary.Uvarint(value) // if it is damaged, the versions' own numbers have to do
			h.last = int(last)
			return true
		}
		var v Version
		v, damage = decodeVersion(value)
		h.versions, h.last = append(h.versions, v), max(h.last, v.Number)
		return damage == nil && len(h.versions) < limit
	})
	if err := errors.Join(err, damage); err != nil {
		return history{}, fmt.Errorf("read the versions of %q: %w", name, err)
	}
	if !WasPut(latest.GetRecord()) {
		return h, nil
	}
	h.unsaved = len(h.versions) == 0 || h.versions[0].Root != CID(latest.GetRecord())
	if h.unsaved {
		h.push(versionOf(latest))
	}
	h.versions[0].Current = true
	return h, nil
}

// push numbers a version, and makes it the newest.
func (h *history) push(v Version) {
	h.last++
	v.Number = h.last
	if len(h.versions) > 0 {
		v.sequence = max(v.sequence, h.versions[0].sequence+1)
	}
	h.versions = slices.Insert(h.versions, 0, v)
}

// trackVersions adds what a change of a name does to its versions. next has been signed.
func (l *Ledger) trackVersions(e *edit, old, next *wire.Publication) error {
	before, after := old.GetRecord(), next.GetRecord()
	if !WasPut(before) && !WasPut(after) { // as with the many entries of a folder
		return nil
	}
	h, err := l.readHistory(after.GetName(), old, 2)
	if err != nil {
		return err
	}
	if !Live(after) {
		e.deleteVersion(h.versions[0])
		if olderRemain := len(h.versions) > 1; !olderRemain {
			h.last = 0
		}
		e.saveLastNumber(after.GetName(), h.last)
		return nil
	}
	put := versionOf(next)
	put.Time = time.UnixMicro(int64(e.now))
	if WasPutFor(before, put.Root) && WasPut(after) {
		// The same content makes no new version, or a nightly put of it would push out all that differ.
		current := h.versions[0]
		put.Number, put.Time, put.sequence = current.Number, current.Time, current.sequence
		return e.saveVersion(put, h.last)
	}
	if h.unsaved {
		if err := e.saveVersion(h.versions[0], h.last); err != nil {
			return err
		}
	}
	if InFolder(after) {
		return nil
	}
	h.push(put)
	return e.saveVersion(h.versions[0], h.last)
}

func (e *edit) saveVersion(v Version, last int) error {
	value, err := v.encode()
	if last > 1 { // most names are put once, and are spared the row
		e.saveLastNumber(v.Name, last)
	}
	e.add(v.indexKey(), mark)
	e.add(v.key(), value)
	return err
}

func (e *edit) deleteVersion(v Version) {
	e.add(v.key(), nil)
	e.add(v.indexKey(), nil)
}

// saveLastNumber deletes the row if last is 0.
func (e *edit) saveLastNumber(name string, last int) {
	var value []byte
	if last > 0 {
		value = binary.AppendUvarint(nil, uint64(last))
	}
	e.add(versionPrefix(name), value)
}

// history is [Ledger.readHistory] with the ledger's publication. It needs the lock.
func (l *Ledger) history(name string, limit int) (history, error) {
	latest, err := l.get(name)
	if err != nil {
		return history{}, err
	}
	return l.readHistory(name, latest, limit)
}

// Versions returns the versions of a name, the newest first.
func (l *Ledger) Versions(t *task.Task, name string) ([]Version, error) {
	l.writing.Lock(t) // so that the record and the versions are of one moment
	defer l.writing.Unlock()
	h, err := l.history(name, fewRecords)
	if err == nil && len(h.versions) >= fewRecords {
		err = t.OnDisk(func() (err error) {
			h, err = l.history(name, math.MaxInt)
			return err
		})
	}
	return h.versions, err
}

// WithOlderVersions returns, in order, the names that have a version beside the current one.
func (l *Ledger) WithOlderVersions(t *task.Task) (names []string, err error) {
	err = t.OnDisk(func() error {
		var all []string
		err := l.Scan(versionRow, func(rest string, _ []byte) bool {
			name, _, _ := strings.Cut(rest, "\x00")
			if len(all) == 0 || all[len(all)-1] != name {
				all = append(all, name)
			}
			return true
		})
		if err != nil {
			return err
		}
		for _, name := range all {
			h, err := l.history(name, 2)
			if err != nil {
				return err
			}
			if slices.ContainsFunc(h.versions, func(v Version) bool { return !v.Current }) {
				names = append(names, name)
			}
		}
		return nil
	})
	return names, err
}

// VersionsOf returns the versions that have some content and a row, by name and then the newest first.
func (l *Ledger) VersionsOf(t *task.Task, root cid.Cid) ([]Version, error) {
	versions, err := l.readVersionsOf(root, fewRecords+1)
	if err == nil && len(versions) > fewRecords {
		err = t.OnDisk(func() (err error) {
			versions, err = l.readVersionsOf(root, math.MaxInt)
			return err
		})
	}
	return versions, err
}

func (l *Ledger) readVersionsOf(root cid.Cid, limit int) (versions []Version, err error) {
	var keys []string
	err = l.Scan(versionOfRow+root.KeyString(), func(key string, _ []byte) bool {
		keys = append(keys, key)
		return len(keys) < limit
	})
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		value, err := l.Value(key)
		if err != nil {
			return nil, err
		}
		if value == nil { // a long write was cut between the two rows
			continue
		}
		v, err := decodeVersion(value)
		if err != nil {
			return nil, err
		}
		versions = append(versions, v)
	}
	return versions, nil
}

// DropVersion deletes an older version, in one transaction with the rows in with. It
// does nothing, and reports that, if the version is gone or has become the current one.
func (l *Ledger) DropVersion(t *task.Task, v Version, with ...Row) (dropped bool, err error) {
	err = l.change(t, 1, func(e *edit) error {
		value, err := l.Value(v.key())
		if err != nil || value == nil {
			return err
		}
		h, err := l.history(v.Name, 2)
		if err != nil {
			return err
		}
		if newest := h.versions[0]; newest.Current && newest.Number == v.Number {
			return nil
		}
		dropped, e.rows = true, slices.Clone(with)
		e.deleteVersion(v)
		if othersRemain := len(h.versions) > 1; !othersRemain {
			e.saveLastNumber(v.Name, 0)
		}
		return nil
	})
	return dropped && err == nil, err
}

// AddOlderVersion gives a name a version that the ledger did not know. It gets the
// next number, and the place in the order that a record with that sequence number would have.
func (l *Ledger) AddOlderVersion(t *task.Task, v Version, sequence uint64) error {
	return l.change(t, 1, func(e *edit) error {
		h, err := l.history(v.Name, 1)
		if err != nil {
			return err
		}
		v.Number, v.sequence = h.last+1, sequence
		switch {
		case h.unsaved: // the current version moves up, so that it has the highest number once all are found
			v.Number = h.last
		case len(h.versions) > 0 && h.versions[0].Current:
			v.sequence = min(v.sequence, h.versions[0].sequence-1)
		}
		return e.saveVersion(v, v.Number)
	})
}

// Latest returns a name's latest record, which may be a tombstone, or nil if it has none.
func (l *Ledger) Latest(name string) (*wire.Record, error) {
	p, err := l.get(name)
	return p.GetRecord(), err
}
