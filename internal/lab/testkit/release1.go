package testkit

import (
	"errors"
	"testing"

	"peerd/internal/lab/cluster"
)

// Release1 returns the commands of release 1, for a test of old and new peers
// together: set them as the Binaries of a cluster, or of one peer before it starts.
// Without git history it skips the test, or under CI fails it.
func Release1(t testing.TB) cluster.Binaries {
	t.Helper()
	Heavy(t)
	binaries, err := cluster.BuildRelease1(t.Context())
	if errors.Is(err, cluster.ErrNoHistory) {
		Unavailable(t, err.Error())
	}
	Check(t, err)
	return binaries
}
