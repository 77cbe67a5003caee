package testkit

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Accident is a way in which a file is damaged.
type Accident string

// The accidents.
const (
	Missing Accident = "missing"
	Empty   Accident = "empty"
	Cut     Accident = "cut"
	Flipped Accident = "flipped" // one bit
	Zeroed  Accident = "zeroed"  // one sector
	Older   Accident = "older"   // it is back at an earlier version, which may be none
)

// Accidents lists them all.
var Accidents = []Accident{Missing, Empty, Cut, Flipped, Zeroed, Older}

// Strike damages a file in place, and returns the offsets between which it did.
// It aims before the zeros that end the file, since logs are mostly those.
// older is the path of the file's earlier version.
func (a Accident) Strike(t testing.TB, path, older string, random *rand.Rand) (from, to int) {
	t.Helper()
	const sector = 512
	raw, err := readStart(path)
	Check(t, err)
	used := len(bytes.TrimRight(raw, "\x00"))
	at := random.IntN(max(used, 1))
	switch a {
	case Missing:
		Check(t, os.Remove(path))
	case Empty:
		Check(t, os.Truncate(path, 0))
	case Cut:
		Check(t, os.Truncate(path, int64(at)))
		return at, len(raw)
	case Flipped:
		old := append(raw, 0)[at]
		Check(t, writeAt(path, []byte{old ^ 1<<random.IntN(8)}, at))
		return at, at + 1
	case Zeroed:
		at -= at % sector
		Check(t, writeAt(path, make([]byte, min(sector, len(raw)-at)), at))
		return at, at + sector
	case Older:
		Check(t, os.Remove(path))
		if _, err := os.Stat(older); !errors.Is(err, fs.ErrNotExist) {
			CopyTree(t, older, path)
		}
	}
	return 0, len(raw)
}

// readStart leaves out the rest of a huge sparse log.
func readStart(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	raw := make([]byte, min(info.Size(), 8<<20))
	_, err = f.ReadAt(raw, 0)
	return raw, err
}

func writeAt(path string, data []byte, at int) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, int64(at))
	return errors.Join(err, f.Close())
}

// CopyTree copies a file or a folder to a new path, and keeps sparse files sparse.
func CopyTree(t testing.TB, from, to string) {
	t.Helper()
	Need(t, "cp")
	if out, err := exec.Command("cp", "-a", from, to).CombinedOutput(); err != nil {
		t.Fatal(fmt.Errorf("%w: %s", err, out))
	}
}

// Files lists the regular files below dir, by their paths from there.
func Files(t testing.TB, dir string) (names []string) {
	t.Helper()
	for _, path := range files(dir) {
		name, err := filepath.Rel(dir, path)
		Check(t, err)
		names = append(names, name)
	}
	return names
}
