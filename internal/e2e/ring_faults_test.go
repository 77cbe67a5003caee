//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func awaitMembership(t *testing.T, p *cluster.Peer, member bool) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if ring := status(t, p).Ring; ring.Joined != member || ring.Whole != member {
			return fmt.Errorf("%s: %+v", p.Name, ring)
		}
		return nil
	})
}

// wantListed checks that each peer lists exactly the names, and finds them by a word.
func wantListed(t *testing.T, names []string, peers ...*cluster.Peer) {
	t.Helper()
	for _, p := range peers {
		got, err := namesOn(t, p, control.ListOptions{Recursive: true})
		if err != nil || !slices.Equal(got, slices.Sorted(slices.Values(names))) {
			t.Fatalf("%s lists %q, want %q: %v", p.Name, got, names, err)
		}
		if found := ctl(t, p, "search", "report", "--limit", "100").want(0).stdout; strings.Count(found, "report") != len(names) {
			t.Fatalf("%s finds, of %d:\n%s", p.Name, len(names), found)
		}
	}
}

func putReports(t *testing.T, names []string, n int, peers ...*cluster.Peer) []string {
	t.Helper()
	for range n {
		i := len(names)
		names = append(names, fmt.Sprintf("%c%d/report", 'a'+i%26, i))
		put(t, peers[i%len(peers)], testkit.File(t, uint64(i), 100), "--name", names[i])
	}
	return names
}

func TestAPeerWithAFullDiskHandsItsShareOfTheRingsOn(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	dir := smallDisk(t, 200<<20)
	c := network(t, 5, "--ring-step", "500ms")
	healthy, full := slices.Clone(c.Peers), c.New()
	full.Data = filepath.Join(dir, "data")
	flags := []string{"--ring-step", "500ms", "--join", invite(t, healthy[0])}
	testkit.Check(t, full.Start(t.Context(), flags...))
	names := putReports(t, nil, 12, c.Peers...)
	awaitMembership(t, full, true)

	filler := filepath.Join(dir, "filler")
	fill(t, filler, 8<<20)
	names = putReports(t, names, 12, healthy...)
	ctl(t, healthy[0], "rm", names[0]).want(0)
	awaitMembership(t, full, false)
	wantListed(t, names[1:], healthy[1], full)
	get(t, full, names[13], testkit.File(t, 13, 100))

	testkit.Check(t, os.Remove(filler))
	awaitMembership(t, full, true)
	wantListed(t, names[1:], full)
}

func TestListingsAfterPeersStayAway(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	c := newCluster(t)
	flags := map[*cluster.Peer][]string{}
	for i := range 6 {
		own := []string{"--ring-step", "500ms", "--listen", testkit.ReservedAddr(t)}
		if i > 0 {
			own = append(own, "--join", invite(t, c.Peers[0]))
		}
		flags[add(t, c, own...)] = own
	}
	names := putReports(t, nil, 30, c.Peers[0])
	testkit.Eventually(t, func() error {
		_, _, err := ringOf(t, c.Peers)
		return err
	})

	// The one that stays away stops last, and so takes every span with it.
	for _, p := range c.Peers {
		testkit.Check(t, p.Stop())
	}
	five := c.Peers[:5]
	for _, p := range five {
		testkit.Check(t, p.Start(t.Context(), flags[p]...))
	}
	testkit.Eventually(t, func() error {
		_, listErr := namesOn(t, five[0], control.ListOptions{Recursive: true})
		_, _, err := ringOf(t, five)
		return errors.Join(err, listErr)
	})
	wantListed(t, names, five[0], five[4])

	for _, p := range five[1:] {
		testkit.Check(t, p.Signal(syscall.SIGSTOP))
	}
	for _, p := range five[1:] {
		p.Kill()
	}
	survivor := five[0]
	ctl(t, survivor, "ls", "-r").want(6, "may be missing")
	_, err := survivor.Client.AcceptLoss(t.Context())
	testkit.Check(t, err)
	testkit.Eventually(t, func() error { // their publisher puts them again
		got, err := namesOn(t, survivor, control.ListOptions{Recursive: true})
		testkit.Check(t, err)
		if len(got) != len(names) {
			return fmt.Errorf("%d names", len(got))
		}
		return nil
	})
}
