package testkit

import (
	"os"
	"testing"
)

// Gnutella returns the edge list of the Gnutella crawl of 4 August 2002, which
// does not ship with peerd. Unless PEERD_GNUTELLA names it, the test is skipped.
func Gnutella(t testing.TB) []byte {
	t.Helper()
	path, named := os.LookupEnv("PEERD_GNUTELLA")
	if !named {
		t.Skip("set PEERD_GNUTELLA to the path of SNAP's p2p-Gnutella04.txt")
	}
	raw, err := os.ReadFile(path)
	Check(t, err)
	return raw
}
