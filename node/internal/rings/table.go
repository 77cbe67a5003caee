package rings

import (
	"errors"

	"peerd/store"
)

// Table is a [catalog.Table] in the store.
type Table struct{ Rows store.Table }

// Get implements [catalog.Table].
func (t Table) Get(key string) ([]byte, error) {
	value, err := t.Rows.Get([]byte(key))
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// Scan implements [catalog.Table].
func (t Table) Scan(from, to string, visit func(key string, value []byte) bool) error {
	return t.Rows.Scan([]byte(from), func(r store.Row) bool { return string(r.Key) < to && visit(string(r.Key), r.Value) })
}

// Write implements [catalog.Table].
func (t Table) Write(keys []string, values [][]byte) error {
	rows := make([]store.Row, len(keys))
	for i, key := range keys {
		rows[i] = store.Row{Key: []byte(key), Value: values[i]}
	}
	return t.Rows.Write(rows...)
}
