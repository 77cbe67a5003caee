package store

import (
	"fmt"
	"slices"
)

// tableBatchBytes keeps a transaction within one of badger's, so that readers see all of it or none.
const tableBatchBytes = 256 << 10

// Table is an ordered map on disk, for what a peer must remember beside
// blocks. It is not charged to the quota, so its user bounds it.
type Table struct {
	store  *Store
	prefix []byte
}

// Row is a key and its value.
type Row struct {
	Key []byte
	// Value is nil to delete the key.
	Value []byte
}

// Table returns the table of that name, which is part of the disk format.
func (s *Store) Table(name string) Table {
	return Table{store: s, prefix: slices.Concat([]byte{tablePrefix}, []byte(name), []byte{0})}
}

// Get fails with [ErrNotFound] if the key is absent.
func (t Table) Get(key []byte) (value []byte, err error) {
	view := t.store.db.View()
	defer view.Close()
	value, err = view.Get(slices.Concat(t.prefix, key))
	if value == nil && err == nil {
		err = ErrNotFound
	}
	return value, err
}

// Scan shows visit the rows in order, from a key on, while it returns true. A
// row's bytes last only for the call.
func (t Table) Scan(from []byte, visit func(Row) bool) error {
	return t.store.scan(t.prefix, slices.Concat(t.prefix, from), func(key, value []byte) bool {
		return visit(Row{Key: key[len(t.prefix):], Value: value})
	})
}

// Write stores rows, in their order. They are on disk when it returns; a crash
// meanwhile leaves the first few hundred all or none, and so on. It may wait
// for other writers. On a full disk it uses the reserve that lets files be
// removed there, and then fails with [ErrNoSpace]; see [Store.Fault].
func (t Table) Write(rows ...Row) error {
	for len(rows) > 0 {
		n, err := t.writeSome(rows)
		if err != nil {
			return fmt.Errorf("table %s: %w", t.prefix[1:len(t.prefix)-1], err)
		}
		rows = rows[n:]
	}
	return nil
}

func (t Table) writeSome(rows []Row) (n int, err error) {
	s := t.store
	s.write.Lock()
	defer s.write.Unlock()
	c := s.begin()
	defer c.close()
	most := min(len(rows), 2*batchBlocks)
	for ; n < most && c.treeBytes < tableBatchBytes; n++ {
		key := slices.Concat(t.prefix, rows[n].Key)
		if rows[n].Value == nil {
			c.delete(key)
			s.maintenance.deadKeys.Add(int64(len(key)))
		} else {
			c.set(key, rows[n].Value)
		}
	}
	return n, c.commit()
}
