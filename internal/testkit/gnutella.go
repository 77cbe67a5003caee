package testkit

import (
	"errors"
	"io/fs"
	"os"
	"testing"
)

// Gnutella returns the edge list of the Gnutella crawl of 4 August 2002, which
// does not ship with peerd. Without it the test, in a package two folders deep,
// is skipped.
func Gnutella(t testing.TB) []byte {
	t.Helper()
	path, named := os.LookupEnv("PEERD_GNUTELLA")
	if !named {
		path = "../../../shared/data/p2p-Gnutella04.txt"
	}
	raw, err := os.ReadFile(path)
	if !named && errors.Is(err, fs.ErrNotExist) {
		t.Skip("SNAP's p2p-Gnutella04.txt is absent; set PEERD_GNUTELLA to its path")
	}
	Check(t, err)
	return raw
}
