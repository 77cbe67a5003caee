package datadir

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestAnOlderFormatStaysUntilItIsUpgraded(t *testing.T) {
	path := filepath.Join(t.TempDir(), formatFile)
	testkit.Check(t, os.WriteFile(path, []byte("1\n"), 0o600))
	want := func(content string) {
		t.Helper()
		if raw, err := os.ReadFile(path); string(raw) != content {
			t.Fatalf("the file holds %q (%v), want %q", raw, err, content)
		}
	}
	d, err := Open(filepath.Dir(path), slog.New(slog.DiscardHandler))
	testkit.Check(t, err)
	defer d.Close()
	want("1\n")
	testkit.Check(t, d.Upgrade())
	want("2\n")
}

func TestAnUpgradeNeedsNoNewFile(t *testing.T) {
	dir := testkit.Folder(t, map[string]string{formatFile: "1\n", formatFile + ".tmp/in the way": ""})
	d, err := Open(dir, slog.New(slog.DiscardHandler))
	testkit.Check(t, err)
	defer d.Close()
	testkit.Check(t, d.Upgrade())
	if raw, err := os.ReadFile(d.Path(formatFile)); string(raw) != "2\n" {
		t.Errorf("the file holds %q (%v)", raw, err)
	}
}
