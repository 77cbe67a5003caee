//go:build linux

package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/netlab"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// numbered makes a folder of n files, ten to each folder inside it.
func numbered(t testing.TB, n int) string {
	entries := map[string]string{}
	for i := range n {
		entries[fmt.Sprintf("d%04d/f%d", i/10, i%10)] = fmt.Sprint(i)
	}
	return testkit.Folder(t, entries)
}

func namesOn(t testing.TB, p *cluster.Peer, opts control.ListOptions) (names []string, err error) {
	return names, p.Client.List(t.Context(), opts, func(entries []control.Entry) error {
		for _, e := range entries {
			names = append(names, e.Name)
		}
		return nil
	})
}

// wantNames fails unless each peer lists n names at once, as all there are.
func wantNames(t testing.TB, n int, peers ...*cluster.Peer) {
	t.Helper()
	for _, p := range peers {
		if names, err := namesOn(t, p, control.ListOptions{Recursive: true}); err != nil || len(names) != n || !slices.IsSorted(names) {
			t.Fatalf("%s lists %d names, want %d: %v", p.Name, len(names), n, err)
		}
	}
}

func catalogued(t testing.TB, p *cluster.Peer) error {
	if ring := status(t, p).Ring; ring.Cataloguing+ring.Unlisted > 0 {
		return fmt.Errorf("%s is cataloguing: %+v", p.Name, ring)
	}
	return nil
}

// ringOf returns the peers in the order of the name ring, and the heaviest one's
// records over the mean. It fails unless they form one ring that has all its records.
func ringOf(t testing.TB, peers []*cluster.Peer) (order []*cluster.Peer, maxOverMean float64, err error) {
	total, heaviest := 0, 0
	for p := peers[0]; !slices.Contains(order, p); {
		ring := status(t, p).Ring
		next := slices.IndexFunc(peers, func(q *cluster.Peer) bool { return q.Status.ID == ring.Successor })
		if next < 0 || !ring.Whole || status(t, peers[next]).Ring.Predecessor != p.Status.ID {
			return nil, 0, fmt.Errorf("%s has not settled: %+v", p.Name, ring)
		}
		order, total, heaviest, p = append(order, p), total+ring.Records, max(heaviest, ring.Records), peers[next]
	}
	if len(order) != len(peers) {
		return nil, 0, fmt.Errorf("%d of %d peers are on one ring", len(order), len(peers))
	}
	return order, float64(heaviest*len(peers)) / float64(max(total, 1)), nil
}

func evenRing(t testing.TB, peers []*cluster.Peer) ([]*cluster.Peer, error) {
	order, ratio, err := ringOf(t, peers)
	if err == nil && ratio > 1.5 {
		err = fmt.Errorf("a peer owns %.2f times the mean", ratio)
	}
	return order, err
}

// awaitThreeHolders waits until the peers keep each of their records three times.
func awaitThreeHolders(t testing.TB, peers []*cluster.Peer) {
	t.Helper()
	testkit.Eventually(t, func() error {
		_, _, err := ringOf(t, peers)
		spare := 0
		for _, p := range peers {
			ring := status(t, p).Ring
			spare += ring.Kept - 3*ring.Records
		}
		if spare != 0 {
			err = cmp.Or(err, fmt.Errorf("%d records too many are kept", spare))
		}
		return err
	})
}

func TestNamesOnTheCommandLine(t *testing.T) {
	t.Parallel()
	c := network(t, 2)
	a, b := c.Peers[0], c.Peers[1]
	first, second := testkit.File(t, 1, 1000), testkit.File(t, 2, 1000)
	ctl(t, b, "ls").want(0, "no names")
	old := put(t, a, first, "--name", "datasets/2026/a\x1b.csv", "--tag", "survey")
	ctl(t, a, "put", second, "--name", "datasets/2026/a\x1b.csv").want(0, "now names the new content", old)
	ctl(t, a, "put", first, "--name", "datasets/2026/a\x1b.csv", "--replace").want(0, "withdrawn")
	if out := ctl(t, b, "ls", "-r").want(0).stdout; !strings.Contains(out, old) || strings.Contains(out, "\x1b") {
		t.Errorf("ls printed %q", out)
	}
	if got := ctl(t, b, "ls", "datasets/", "--json").want(0).objects("name", "cid", "size"); len(got) != 1 || got[0]["name"] != "datasets/2026/" {
		t.Errorf("ls printed %v", got)
	}
	put(t, a, second, "--name", "datasets/b.csv")
	cmd := b.Ctl(t.Context(), "get", "datasets/b.csv")
	cmd.Dir = t.TempDir()
	run(t, cmd).want(0)
	testkit.Check(t, cluster.Same(second, filepath.Join(cmd.Dir, "b.csv")))

	ctl(t, b, "get", "datasets/c.csv").want(3, `did you mean "datasets/b.csv"`)
	ctl(t, b, "rm", "datasets/b.csv").want(1, "only its publisher")
	ctl(t, a, "rm", "datasets/b.csv").want(0)
	ctl(t, b, "where", "datasets/b.csv").want(3)
	ctl(t, a, "put", first, "--name", "").want(2, "empty")
	ctl(t, a, "put", first, "--tag", " ").want(2, "tag")
	ctl(t, a, "put", "-", "--replace").want(2, "--name")
	ctl(t, a, "ls", "--from", "b", "--to", "a").want(2, "backwards")
	ctl(t, a, "ls", "../").want(2, `".."`)
}

func TestNoNameIsMissedWhileBoundariesMoveAndPeersComeAndGo(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	const files = 400
	c := newCluster(t)
	flags := func(p *cluster.Peer) []string {
		return []string{"--listen", strings.Split(p.Status.Addrs[0], "/p2p/")[0]}
	}
	word := invite(t, add(t, c, "--listen", testkit.ReservedAddr(t)))
	for len(c.Peers) < 8 {
		add(t, c, "--join", word, "--listen", testkit.ReservedAddr(t))
	}
	publisher := c.Peers[0]
	put(t, publisher, numbered(t, files))
	testkit.Eventually(t, func() error { return catalogued(t, publisher) })
	var order []*cluster.Peer
	testkit.Eventually(t, func() (err error) {
		wantNames(t, files+1, c.Peers[1])
		order, err = evenRing(t, c.Peers)
		return err
	})
	awaitThreeHolders(t, order)

	// order begins with the publisher.
	order[1].Kill()
	order[2].Kill()
	wantNames(t, files+1, order[5])
	awaitThreeHolders(t, slices.Delete(slices.Clone(order), 1, 3))
	testkit.Check(t, order[3].Stop())
	wantNames(t, files+1, order[6])
	ctl(t, order[4], "leave").want(0)
	wantNames(t, files+1, order[7])
	order[4].Kill() // it is stopping by itself

	// All stop, and start again with the publisher last.
	testkit.Check(t, c.Stop())
	for _, p := range order[1:] {
		testkit.Check(t, p.Start(t.Context(), flags(p)...))
	}
	if names, err := namesOn(t, order[1], control.ListOptions{Recursive: true}); err == nil && len(names) != files+1 {
		t.Fatalf("%d names passed as all", len(names))
	}
	testkit.Check(t, publisher.Start(t.Context(), flags(publisher)...))
	testkit.Eventually(t, func() error {
		_, _, err := ringOf(t, order)
		return err
	})
	wantNames(t, files+1, order...)
}

func TestAListingSaysWhenAllHoldersOfARangeHaveGone(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	c := network(t, 6)
	put(t, c.Peers[0], numbered(t, 120))
	var order []*cluster.Peer
	testkit.Eventually(t, func() (err error) {
		order, err = evenRing(t, c.Peers)
		return errors.Join(err, catalogued(t, c.Peers[0]))
	})
	awaitThreeHolders(t, order)
	for _, p := range order[1:4] {
		testkit.Check(t, p.Signal(syscall.SIGSTOP))
	}
	for _, p := range order[1:4] {
		p.Kill()
		testkit.Check(t, os.RemoveAll(p.Data))
	}
	if out := ctl(t, order[5], "ls", "-r").want(6, "may be missing").stdout; strings.Count(out, "\n") < 60 {
		t.Errorf("it left out what the other peers have:\n%s", out)
	}
	testkit.Eventually(t, func() error { // the publisher puts them again
		if names, _ := namesOn(t, order[5], control.ListOptions{Recursive: true}); len(names) != 121 {
			return fmt.Errorf("%d names", len(names))
		}
		return nil
	})
}

func TestNamesMergeAfterAPartition(t *testing.T) {
	t.Parallel()
	lab, c := newLab(t), newCluster(t)
	var hosts []netlab.Host
	for i := range 4 {
		hosts = append(hosts, lab.Host())
		addOn(t, c, lab, hosts[i])
	}
	settled := func(peers []*cluster.Peer) {
		t.Helper()
		testkit.Eventually(t, func() error {
			_, _, err := ringOf(t, peers)
			return err
		})
	}
	put(t, c.Peers[0], testkit.File(t, 1, 10), "--name", "removed")
	settled(c.Peers)
	lab.Move(1, hosts[2:]...)
	// A side may have lost a range, but it still takes changes.
	testkit.Eventually(t, func() error {
		for i, p := range c.Peers {
			if ring := status(t, p).Ring; ring.Successor != c.Peers[i^1].Status.ID {
				return fmt.Errorf("%s: %+v", p.Name, ring)
			}
		}
		return nil
	})
	ctl(t, c.Peers[0], "rm", "removed")
	for _, i := range []int{1, 2} {
		ctl(t, c.Peers[i], "put", testkit.File(t, uint64(i), 20), "--copies", "1")
	}
	lab.Move(0, hosts[2:]...)
	testkit.Check(t, lab.Err())
	settled(c.Peers)
	testkit.Eventually(t, func() error {
		for _, p := range c.Peers {
			if names, err := namesOn(t, p, control.ListOptions{}); err != nil || !slices.Equal(names, []string{"file1", "file2"}) {
				return fmt.Errorf("%s lists %q: %w", p.Name, names, err)
			}
		}
		return nil
	})
}
