package names

import (
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
)

// Row is a key and its value, which is nil to delete the key.
type Row struct {
	Key   string
	Value []byte
}

// table reads and writes by prefixes and rows. Beyond what [catalog.Table] promises,
// it counts on this: rows are written in their order, and the first hundred all or none.
type table struct{ rows catalog.Table }

// scan visits the rows whose keys are prefix and then from or more.
func (t table) scan(prefix, from string, visit func(rest string, value []byte) bool) error {
	return t.rows.Scan(prefix+from, ring.Prefixed(prefix).To, func(key string, value []byte) bool {
		return visit(key[len(prefix):], value)
	})
}

// write blocks, so it is for disk work.
func (t table) write(rows []Row) error {
	keys, values := make([]string, len(rows)), make([][]byte, len(rows))
	for i, row := range rows {
		keys[i], values[i] = row.Key, row.Value
	}
	return t.rows.Write(keys, values)
}
