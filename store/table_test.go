package store

import (
	"os"
	"path/filepath"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestRowsThatATableDeletesLeaveTheIndex(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, roomy)
	indexBytes := func() (total int64) {
		paths, err := filepath.Glob(filepath.Join(dir, "*.sst"))
		testkit.Check(t, err)
		for _, path := range paths {
			info, err := os.Stat(path)
			testkit.Check(t, err)
			total += info.Size()
		}
		return total
	}
	var rows, deletions []Row
	for i := range uint64(5000) {
		raw := testkit.Bytes(i, 400)
		rows, deletions = append(rows, Row{Key: raw[:64], Value: raw[64:]}), append(deletions, Row{Key: raw[:64]})
	}
	testkit.Check(t, s.Table("names").Write(rows...))
	testkit.Check(t, s.maintain(t.Context(), backlog{1, 1}))
	full := indexBytes()
	testkit.Check(t, s.Table("names").Write(deletions...))
	testkit.Check(t, s.maintain(t.Context(), s.due()))
	if left := indexBytes(); full < 1<<20 || left > full/10 {
		t.Errorf("the index went from %d bytes to %d", full, left)
	}
}
