//go:build linux

package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

// The benchmark compares every output with its input. Its times mean nothing at this size.
func TestTheBenchmarkRunsAtASmallSize(t *testing.T) {
	slow(t)
	t.Parallel()
	if exec.Command("/usr/bin/python3", "-c", "import libtorrent").Run() != nil {
		testkit.Unavailable(t, "python3-libtorrent is not installed")
	}
	cmd := exec.Command("go", "run", "../lab/bench", "-peerd", binaries.Peerd, "-shrink", "256", "-rounds", "1", "get", "tree", "put", "holders", "full")
	table := run(t, cmd).want(0).stdout
	for _, phrase := range []string{"libtorrent, encrypted", "bare stream", "put Go's source", "4 holders", "get 4 KiB from there"} {
		if !strings.Contains(table, phrase) {
			t.Errorf("no %q in:\n%s", phrase, table)
		}
	}
}
