package catalog

import (
	"slices"
	"strings"
)

// Table is the ordered key-value storage under a catalog. If the ring's
// [protocol.Env] has a disk, then writes and long scans run there, at the same
// time as other calls. Get and Scan should not wait for a Write.
type Table interface {
	// Get returns nil if the key is absent.
	Get(key string) ([]byte, error)
	// Scan visits the keys from one, included, up to another, in order, until
	// visit returns false. A value is valid only during its visit, which must
	// not call the table.
	Scan(from, to string, visit func(key string, value []byte) bool) error
	// Write sets each key to the value at the same index, or deletes it if that
	// is nil. All are durable when it returns. If it fails, any may be done.
	Write(keys []string, values [][]byte) error
}

// MemoryTable is a [Table] for simulations. The zero value is empty.
type MemoryTable struct{ rows []row }

type row struct {
	key   string
	value []byte
}

func (t *MemoryTable) find(key string) (int, bool) {
	return slices.BinarySearchFunc(t.rows, key, func(r row, key string) int { return strings.Compare(r.key, key) })
}

// Get implements [Table].
func (t *MemoryTable) Get(key string) ([]byte, error) {
	if i, found := t.find(key); found {
		return t.rows[i].value, nil
	}
	return nil, nil
}

// Scan implements [Table].
func (t *MemoryTable) Scan(from, to string, visit func(key string, value []byte) bool) error {
	i, _ := t.find(from)
	for i < len(t.rows) && t.rows[i].key < to && visit(t.rows[i].key, t.rows[i].value) {
		i++
	}
	return nil
}

// Write implements [Table].
func (t *MemoryTable) Write(keys []string, values [][]byte) error {
	for n, key := range keys {
		switch i, found := t.find(key); {
		case found && values[n] == nil:
			t.rows = slices.Delete(t.rows, i, i+1)
		case found:
			t.rows[i].value = values[n]
		case values[n] != nil:
			t.rows = slices.Insert(t.rows, i, row{key, values[n]})
		}
	}
	return nil
}
