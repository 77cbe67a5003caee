package node

import (
	"errors"

	"peerd/store"
)

// table is a [catalog.Table] in the store.
type table struct{ rows store.Table }

// Get implements [catalog.Table].
func (t table) Get(key string) ([]byte, error) {
	value, err := t.rows.Get([]byte(key))
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// Scan implements [catalog.Table].
func (t table) Scan(from, to string, visit func(key string, value []byte) bool) error {
	return t.rows.Scan([]byte(from), func(r store.Row) bool { return string(r.Key) < to && visit(string(r.Key), r.Value) })
}

// Write implements [catalog.Table].
func (t table) Write(keys []string, values [][]byte) error {
	rows := make([]store.Row, len(keys))
	for i, key := range keys {
		rows[i] = store.Row{Key: []byte(key), Value: values[i]}
	}
	return t.rows.Write(rows...)
}
