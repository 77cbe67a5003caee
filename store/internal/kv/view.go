package kv

import (
	"bytes"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/dgraph-io/badger/v4"
	"github.com/google/btree"
)

// overlay holds rows, deletions among them, that outrank those of the index. One
// that views can see never changes; a commit replaces it with a clone.
type overlay = btree.BTreeG[row]

func newOverlay() *overlay {
	const degree = 32
	return btree.NewG(degree, func(a, b row) bool { return bytes.Compare(a.key, b.key) < 0 })
}

// View reads the map as it was when the view began. It is for one goroutine, and must be closed.
type View struct {
	db      *DB
	overlay *overlay    // nil without one
	txn     *badger.Txn // nil without an index
	// err is the first read that failed. Every later one fails too.
	err error
}

// View begins a view. It waits only while the index is being replaced.
func (db *DB) View() *View {
	db.gate.enter()
	v := db.newView()
	v.err = db.failed()
	return v
}

// newView is for a caller who is inside the gate, or has shut it. That caller ends the view with release.
func (db *DB) newView() *View {
	// The overlay comes first: once there is one, the index stands still.
	v := &View{db: db, overlay: db.overlay.Load()}
	if db.index != nil {
		v.txn = db.index.NewTransaction(false)
	}
	return v
}

// Close ends the view.
func (v *View) Close() {
	v.release()
	v.db.gate.leave()
}

func (v *View) release() {
	if v.txn != nil {
		_ = guard(func() error { // it panics if a read has
			v.txn.Discard()
			return nil
		})
	}
}

// Get returns a key's value, or nil if the key is absent. The value is the caller's.
func (v *View) Get(key []byte) (value []byte, err error) {
	if v.overlay != nil && v.err == nil {
		if r, found := v.overlay.Get(row{key: key}); found {
			return bytes.Clone(r.value), nil
		}
	}
	v.readIndex(func() error {
		item, err := v.txn.Get(key)
		if errors.Is(err, badger.ErrKeyNotFound) {
			return nil
		}
		if err == nil {
			value, err = item.ValueCopy([]byte{})
		}
		return err
	})
	return value, v.err
}

// Scan shows visit the rows whose keys have a prefix, in order and from a key
// on, while it returns true. from may be nil. A row's bytes last only for the call.
func (v *View) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	return v.scan(prefix, from, func(r row, _ byte) bool { return visit(r.key, r.value) })
}

// scan merges the index and the overlay. visit is also told badger's "user meta" of a row.
func (v *View) scan(prefix, from []byte, visit func(r row, meta byte) bool) error {
	if bytes.Compare(from, prefix) < 0 {
		from = prefix
	}
	stored := v.openCursor(prefix, from)
	defer stored.close()
	// visitStored visits the index's rows up to a key, or all that are left.
	visitStored := func(before []byte) (more bool) {
		for ; stored.valid; stored.next() {
			if before != nil && bytes.Compare(stored.key, before) >= 0 {
				break
			}
			if !bytes.Equal(stored.key, stateKey) && !visit(stored.row, stored.meta) {
				return false
			}
		}
		return v.err == nil
	}
	more := v.err == nil
	if more && v.overlay != nil {
		v.overlay.AscendGreaterOrEqual(row{key: from}, func(r row) bool {
			if !bytes.HasPrefix(r.key, prefix) {
				return false
			}
			more = visitStored(r.key)
			if stored.valid && bytes.Equal(stored.key, r.key) {
				stored.next()
			}
			if more && r.value != nil {
				more = visit(r, 0)
			}
			return more
		})
	}
	if more {
		visitStored(nil)
	}
	return v.err
}

// readIndex runs a read of the index, if there is one. A failure has the index replaced.
func (v *View) readIndex(read func() error) {
	if v.txn == nil || v.err != nil {
		return
	}
	if err := guard(read); err != nil {
		v.err = fmt.Errorf("read the store's index: %w", err)
		v.db.index.broken.Store(true)
		v.db.requestCheck()
	}
}

// guard turns a panic into an error. Badger panics on some damage to its tables,
// and its memory maps fault on a file that is cut short or cannot be read.
func guard(callBadger func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("badger panicked: %.200s", fmt.Sprint(cause))
		}
	}()
	return callBadger()
}

// cursor steps through rows of the index.
type cursor struct {
	view  *View
	it    *badger.Iterator // nil without an index
	valid bool
	row
	meta byte
}

func (v *View) openCursor(prefix, from []byte) *cursor {
	c := &cursor{view: v}
	v.readIndex(func() error {
		c.it = v.txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
		c.it.Seek(from)
		return c.load()
	})
	return c
}

func (c *cursor) next() {
	c.valid = false
	c.view.readIndex(func() error {
		c.it.Next()
		return c.load()
	})
}

func (c *cursor) load() (err error) {
	for ; c.it.Valid(); c.it.Next() {
		item := c.it.Item()
		c.key, c.meta = item.Key(), item.UserMeta()
		c.value, err = item.ValueCopy(c.value)
		if err != nil {
			return err
		}
		// Badger answers damage in its value log with an empty value. Such a row
		// counts as missing, which the digest then shows.
		if len(c.value) > 0 || item.ValueSize() == 0 {
			if c.value == nil {
				c.value = []byte{} // nil would stand for a deletion
			}
			c.valid = true
			return nil
		}
	}
	return nil
}

func (c *cursor) close() {
	if c.it != nil {
		_ = guard(func() error { // the rows have been read
			c.it.Close()
			return nil
		})
	}
}
