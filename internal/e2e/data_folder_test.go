//go:build linux

package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"peerd/internal/lab/testkit"
)

// The store lies on another disk, so that only the folder's own files meet the full one.
func TestAFullDiskDoesNotStopTheFoldersOwnFilesFromStartingAPeer(t *testing.T) {
	t.Parallel()
	needRoot(t)
	small := t.TempDir()
	if err := syscall.Mount("tmpfs", small, "tmpfs", 0, "size=256k"); err != nil {
		testkit.Unavailable(t, "cannot mount a tmpfs: "+err.Error())
	}
	t.Cleanup(func() { testkit.Check(t, syscall.Unmount(small, syscall.MNT_DETACH)) })
	c := newCluster(t)
	other, p := add(t, c), c.New()
	p.Data = small
	in := func(name string) string { return filepath.Join(small, name) }
	testkit.Check(t, os.Symlink(t.TempDir(), in("store")))
	testkit.Check(t, p.Start(t.Context(), "--join", invite(t, other)))
	awaitNeighbours(t, p, 1)
	id := p.Status.ID
	testkit.Check(t, p.Stop())

	// This leaves a repair, a spare, the list of peers and the invite to be written.
	testkit.Check(t, errors.Join(os.WriteFile(in("identity.key"), []byte("cut"), 0o600), os.Remove(in("swarm.key.spare"))))
	if err := os.WriteFile(in("filler"), make([]byte, 256<<10), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk gave %v", err)
	}
	newcomer := add(t, c, "--join", invite(t, other))
	for range 2 { // a repair that failed must not make the next start worse
		testkit.Check(t, p.Start(t.Context(), "--invite-file", in("invite"), "--bootstrap", newcomer.Status.Addrs[0]))
		awaitNeighbours(t, p, 2)
		testkit.Check(t, p.Stop())
		if p.Status.ID != id {
			t.Fatalf("it came back as %s, and was %s", p.Status.ID, id)
		}
	}
	for _, warning := range []string{"could not write the repaired file", "could not save the spare", "could not save the list of peers", "--invite-file was not written"} {
		if !strings.Contains(p.Logged(), warning) {
			t.Errorf("no %q in the log:\n%s", warning, p.Logged())
		}
	}
}
