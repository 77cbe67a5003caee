package e2e

import (
	"fmt"
	"path/filepath"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestAPeerWhoseDiskIsFullStillListsRemovesUnpinsAndLeaves(t *testing.T) {
	t.Parallel()
	dir, c := smallDisk(t, 200<<20), network(t, 3, "--ring-step", "500ms")
	healthy, full := c.Peers[0], c.New()
	full.Data = filepath.Join(dir, "data")
	testkit.Check(t, full.Start(t.Context(), "--join", invite(t, healthy), "--ring-step", "500ms"))
	testkit.Eventually(t, func() error {
		_, _, err := ringOf(t, c.Peers)
		return err
	})
	awaitNeighbours(t, full, 3)
	awaitNeighbours(t, healthy, 3)
	withdrawn := put(t, healthy, testkit.File(t, 1, 1000), "--name", "withdrawn", "--copies", "4")
	last := testkit.File(t, 2, 1000)
	put(t, full, last, "--name", "last", "--copies", "1")
	put(t, full, testkit.File(t, 3, 1000), "--name", "unpinned")
	put(t, full, testkit.Folder(t, map[string]string{"a": "a"}), "--name", "removed")
	testkit.Eventually(t, func() error { return catalogued(t, full) })

	fill(t, filepath.Join(dir, "filler"), 0)
	testkit.Eventually(t, func() error {
		if status(t, full).Ring.Joined {
			return fmt.Errorf("%s is still on the ring", full.Name)
		}
		return nil
	})
	later := put(t, healthy, testkit.File(t, 4, 1000), "--name", "later")
	ctl(t, healthy, "rm", "withdrawn").want(0)
	if kind(t, full, later) != "" || kind(t, full, withdrawn) != "" {
		t.Errorf("it holds the later file as %q, and the withdrawn one as %q", kind(t, full, later), kind(t, full, withdrawn))
	}
	ctl(t, full, "rm", "removed").want(0)
	ctl(t, full, "unpin", "unpinned").want(0)
	wantNames(t, 3, full, healthy)
	ctl(t, full, "leave").want(0)
	testkit.Check(t, full.Stop()) // it is stopping by itself, and a signal must not cut that short
	get(t, healthy, "last", last)
}
