//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

// putVersion puts some text as "db", with the default copies.
func putVersion(t *testing.T, p *cluster.Peer, content string, flags ...string) outcome {
	t.Helper()
	cmd := p.Ctl(t.Context(), append([]string{"put", "-", "--name", "db"}, flags...)...)
	cmd.Stdin = strings.NewReader(content)
	return run(t, cmd)
}

// wantVersions gets each version of "db", and compares them with a list such as "2:two 1:one".
func wantVersions(t *testing.T, p *cluster.Peer, want string) {
	t.Helper()
	var got []string
	for _, v := range ctl(t, p, "versions", "db", "--json").want(0).objects("name", "version", "cid", "size", "time", "current") {
		number := fmt.Sprint(v["version"])
		got = append(got, number+":"+ctl(t, p, "get", "db", "--version", number, "-o", "-").want(0).stdout)
	}
	if strings.Join(got, " ") != want {
		t.Fatalf("the versions are %q, want %q", got, want)
	}
}

func TestVersionsAreListedRestoredPrunedAndRemoved(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	listen := []string{"--listen", testkit.ReservedAddr(t)}
	p := add(t, c, listen...)
	other := add(t, c, "--join", invite(t, p))
	awaitNeighbours(t, p, 1)
	putVersion(t, p, "one").want(0)
	putVersion(t, p, "two").want(0, "peerctl versions db")
	putVersion(t, p, "three").want(0)
	before := ctl(t, p, "versions", "db").want(0).stdout
	p.Kill()
	testkit.Check(t, p.Start(t.Context(), listen...))
	awaitNeighbours(t, p, 1)
	if after := ctl(t, p, "versions").want(0).stdout; after != before || !strings.Contains(after, "3 (current)") {
		t.Errorf("before a kill:\n%safter it:\n%s", before, after)
	}

	ctl(t, p, "restore", "db", "1").want(0, "as version 4")
	if got := ctl(t, other, "get", "db", "-o", "-").want(0).stdout; got != "one" {
		t.Errorf("after the restore, another peer gets %q", got)
	}
	ctl(t, other, "get", "db", "--version", "2", "-o", "-").want(1, "only that peer knows its versions")
	putVersion(t, p, "five", "--keep", "0").want(2, "at least 1")
	putVersion(t, p, "five", "--keep", "2", "--replace").want(2, "give one of them")
	putVersion(t, p, "", "--keep", "1").want(1, "--allow-empty")
	putVersion(t, p, "five", "--keep", "3", "--copies", "2").want(0, "removed 2 older versions")
	wantVersions(t, p, "5:five 4:one 3:three")

	ctl(t, p, "rm", "db").want(0, "2 older versions", "version 4", "rm --all-versions db")
	ctl(t, other, "get", "db", "-o", "-").want(3)
	wantVersions(t, p, "4:one 3:three")
	ctl(t, p, "rm", "--all-versions", "db").want(0)
	ctl(t, p, "versions", "db").want(3)
	testkit.Eventually(t, func() error {
		if kept := status(t, p).KeptBytes + status(t, other).KeptBytes; kept > 0 {
			return fmt.Errorf("the peers keep %d bytes", kept)
		}
		return nil
	})
}

func TestRelease1RefusesVersionsAndWhatItLeftBecomesThem(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.Binaries = testkit.Release1(t)
	p := add(t, c)
	putVersion(t, p, "replaced").want(0)
	putVersion(t, p, "one", "--replace").want(0)
	putVersion(t, p, "two").want(0)
	putVersion(t, p, "three").want(0)

	p.Binaries = binaries // today's peerctl, and still the old daemon
	ran := filepath.Join(t.TempDir(), "ran")
	for _, args := range [][]string{
		{"versions", "db"}, {"restore", "db", "1"}, {"rm", "db", "--all-versions"}, {"rm", "db", "--version", "1"},
		{"get", "db", "--version", "1", "-o", "-"}, {"put", "--name", "db", "--keep", "1", "--", "touch", ran},
	} {
		ctl(t, p, args...).want(1, "too old to keep versions")
	}
	putVersion(t, p, "four", "--keep", "1").want(1, "too old to keep versions")
	if _, err := os.Stat(ran); err == nil {
		t.Error("the command of a put that was refused has run")
	}

	testkit.Check(t, p.Stop())
	testkit.Check(t, p.Start(t.Context()))
	wantVersions(t, p, "3:three 2:two 1:one")
	putVersion(t, p, "four", "--keep", "3").want(0, "removed 1 older version")
	wantVersions(t, p, "4:four 3:three 2:two")
}
