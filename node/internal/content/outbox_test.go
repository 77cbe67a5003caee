package content

import (
	"os"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestAStartClearsOnlySpoolsFromTheOutbox(t *testing.T) {
	dir := testkit.Folder(t, map[string]string{"letter.txt": "mine"})
	left := &spool{dir: dir}
	testkit.Check(t, left.write([]byte("of an earlier run")))
	testkit.Check(t, left.file.Close())

	_, err := NewOutbox(nil, dir)
	testkit.Check(t, err)
	entries, err := os.ReadDir(dir)
	if err != nil || len(entries) != 1 || entries[0].Name() != "letter.txt" {
		t.Errorf("the folder has %v: %v", entries, err)
	}
}
