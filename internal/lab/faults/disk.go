package faults

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"peerd/protocol/catalog"
)

var (
	errDiskFull  = errors.New("no space: the disk is full")
	errOverQuota = errors.New("no space: the quota is used up")
)

// file is how a disk holds a file or a part. With neither flag it is cache.
type file struct {
	size         int64
	pinned, copy bool
}

func (f file) durable() bool { return f.pinned || f.copy }

// fullness is how little room another program has left on a disk.
type fullness int

const (
	roomy fullness = iota
	// full takes no files. Records still fit into the journal's reserve.
	full
	// exhausted takes no records either.
	exhausted
)

// contents is what outlasts a crash, and what a backup copies.
type contents struct {
	files  map[cid.Cid]file
	tables map[string]*catalog.MemoryTable
	// counted is nil from a change of files until they are counted again.
	counted *usage
}

// usage counts the blocks of some files, each once however many have it.
type usage struct {
	kept, used int64
	// durable has every piece that is held, and whether it cannot be evicted.
	durable map[cid.Cid]bool
}

func emptyContents() contents {
	return contents{files: map[cid.Cid]file{}, tables: map[string]*catalog.MemoryTable{}}
}

func (c contents) clone() contents {
	cloned := contents{files: maps.Clone(c.files), tables: map[string]*catalog.MemoryTable{}}
	for name, rows := range c.tables {
		into := new(catalog.MemoryTable)
		_ = rows.Scan("", lastKey, func(key string, value []byte) bool { // a table in memory cannot fail
			return into.Write([]string{key}, [][]byte{value}) == nil
		})
		cloned.tables[name] = into
	}
	return cloned
}

// lastKey comes after every key of a table.
var lastKey = strings.Repeat("\xff", 64)

// disk models the store. Each change is atomic and durable, which the store's own tests show of the real one.
type disk struct {
	contents
	layouts  layouts
	capacity int64
	fullness fullness
	slow     bool
	// changed is told of each change to a file, and written of each to a table.
	changed func(root cid.Cid, before, after file, held bool)
	written func(table string, keys []string, values [][]byte)
}

func (d *disk) holds(root cid.Cid) bool {
	_, held := d.files[root]
	return held
}

// roots lists the files in a repeatable order.
func (d *disk) roots() []cid.Cid {
	return slices.SortedFunc(maps.Keys(d.files), func(a, b cid.Cid) int { return strings.Compare(a.KeyString(), b.KeyString()) })
}

func (d *disk) usage() *usage {
	if d.counted != nil {
		return d.counted
	}
	u := &usage{durable: make(map[cid.Cid]bool, len(d.files))}
	for root, f := range d.files {
		for _, piece := range d.layouts.pieces(root) {
			u.durable[piece] = u.durable[piece] || f.durable()
		}
	}
	for _, durable := range u.durable {
		u.used += fileSize
		if durable {
			u.kept += fileSize
		}
	}
	d.counted = u
	return u
}

// fits reports whether the quota has room for a durable copy. Cache never stands in its way.
func (d *disk) fits(root cid.Cid) bool {
	u := d.usage()
	kept := u.kept
	for _, piece := range d.layouts.pieces(root) {
		if !u.durable[piece] {
			kept += fileSize
		}
	}
	return kept == u.kept || kept <= d.capacity
}

// keeps reports whether a piece of a file is durable here, by itself or with the whole file.
func (d *disk) keeps(root, piece cid.Cid) bool {
	return d.files[piece].durable() || d.files[root].durable()
}

func (d *disk) fault() error {
	if d.fullness != roomy {
		return errDiskFull
	}
	return nil
}

// add stores a file, or raises the kind of one that is held.
func (d *disk) add(root cid.Cid, as file) error {
	before, held := d.files[root]
	if d.fullness == exhausted || d.fullness == full && !held {
		return errDiskFull
	}
	if as.durable() && !d.fits(root) {
		return errOverQuota
	}
	d.set(root, file{size: as.size, pinned: as.pinned || before.pinned, copy: as.copy || before.copy})
	return nil
}

// release clears the flags that are set in which.
func (d *disk) release(root cid.Cid, which file) error {
	f, held := d.files[root]
	if !held {
		return nil
	}
	if d.fullness == exhausted {
		return errDiskFull
	}
	d.set(root, file{size: f.size, pinned: f.pinned && !which.pinned, copy: f.copy && !which.copy})
	return nil
}

func (d *disk) set(root cid.Cid, after file) {
	before := d.files[root]
	d.files[root], d.counted = after, nil
	d.changed(root, before, after, true)
}

// evict deletes a file if it is cache.
func (d *disk) evict(root cid.Cid) error {
	f, held := d.files[root]
	if !held || f.durable() {
		return nil
	}
	if d.fullness == exhausted {
		return errDiskFull
	}
	delete(d.files, root)
	d.counted = nil
	d.changed(root, f, file{}, false)
	return nil
}

// table is a [catalog.Table] on a disk.
type table struct {
	*catalog.MemoryTable
	disk *disk
	name string
}

func (d *disk) table(name string) catalog.Table {
	if d.tables[name] == nil {
		d.tables[name] = new(catalog.MemoryTable)
	}
	return table{d.tables[name], d, name}
}

func (t table) Write(keys []string, values [][]byte) error {
	if t.disk.fullness == exhausted {
		return errDiskFull
	}
	owned := make([][]byte, len(values)) // the caller may reuse its buffers
	for i, value := range values {
		owned[i] = bytes.Clone(value)
	}
	t.disk.written(t.name, keys, owned)
	return t.MemoryTable.Write(keys, owned)
}
