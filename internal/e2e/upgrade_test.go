//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

// upgradeTraffic puts and gets files, and remembers each put that was acknowledged.
type upgradeTraffic struct {
	t     *testing.T
	files []upgradeFile
}

type upgradeFile struct{ name, path, cid string }

// round puts a file with three copies on one of the peers, and gets it and an earlier one on the next.
func (u *upgradeTraffic) round(peers []*cluster.Peer) {
	u.t.Helper()
	n := len(u.files)
	sizes := []int64{100, 20 << 10, 1500 << 10} // the store keeps each in another place
	f := upgradeFile{name: fmt.Sprintf("rolling/%03d", n), path: testkit.File(u.t, uint64(n), sizes[n%len(sizes)])}
	from, to := peers[n%len(peers)], peers[(n+1)%len(peers)]
	f.cid = strings.TrimSpace(ctl(u.t, from, "put", f.path, "--name", f.name).want(0).stdout)
	u.files = append(u.files, f)
	get(u.t, to, f.name, f.path)
	get(u.t, to, u.files[n/2].cid, u.files[n/2].path)
}

// during makes rounds on the peers for as long as change takes.
func (u *upgradeTraffic) during(peers []*cluster.Peer, change func() error) {
	u.t.Helper()
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = change()
	}()
	defer func() { <-done }() // a failed round must not leave a peer starting behind the cleanup
	for {
		u.round(peers)
		select {
		case <-done:
			testkit.Check(u.t, err)
			return
		default:
		}
	}
}

// Every command here is release 1's peerctl, whichever daemon it talks to.
func TestANetworkOfRelease1IsUpgradedOnePeerAtATime(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.Binaries = testkit.Release1(t)
	word := invite(t, add(t, c, "--listen", testkit.ReservedAddr(t)))
	for len(c.Peers) < 4 {
		add(t, c, "--join", word, "--listen", testkit.ReservedAddr(t))
	}
	awaitOneRing := func() {
		t.Helper()
		testkit.Eventually(t, func() error {
			_, _, err := ringOf(t, c.Peers)
			return err
		})
	}
	awaitOneRing()
	traffic := &upgradeTraffic{t: t}
	for range c.Peers {
		traffic.round(c.Peers)
	}

	for i, p := range c.Peers {
		before := p.Status
		traffic.during(slices.Delete(slices.Clone(c.Peers), i, i+1), func() error {
			if err := p.Stop(); err != nil {
				return err
			}
			p.Peerd = binaries.Peerd
			return p.Start(t.Context(), "--listen", strings.Split(before.Addrs[0], "/p2p/")[0])
		})
		if p.Status.ID != before.ID {
			t.Fatalf("%s came back as %s, and was %s", p.Name, p.Status.ID, before.ID)
		}
		awaitOneRing()
		for range testkit.Size(2, 20) { // the two take turns to publish
			traffic.round([]*cluster.Peer{p, c.Peers[(i+1)%len(c.Peers)]})
		}
		wantNames(t, len(traffic.files), c.Peers...)
	}

	for i, f := range traffic.files {
		testkit.Eventually(t, func() error { return wantDurableCopies(t, c.Peers, f.cid, 3) })
		get(t, c.Peers[i%len(c.Peers)], f.name, f.path)
	}
	for _, p := range c.Peers {
		ctl(t, p, "verify").want(0)
	}
	driveWithEveryCommand(t, c, traffic.files[0])
}

func wantDurableCopies(t *testing.T, peers []*cluster.Peer, cid string, want int) error {
	copies := 0
	for _, p := range peers {
		if k := kind(t, p, cid); k == "pinned" || k == "copy" {
			copies++
		}
	}
	if copies != want {
		return fmt.Errorf("%s has %d durable copies, want %d", cid, copies, want)
	}
	return nil
}

// driveWithEveryCommand runs the commands that the traffic did not. The first peer published f.
func driveWithEveryCommand(t *testing.T, c *cluster.Cluster, f upgradeFile) {
	publisher, other := c.Peers[0], c.Peers[1]
	car := filepath.Join(t.TempDir(), "backup.car")
	for _, step := range []struct {
		args   []string
		prints string
	}{
		{[]string{"status"}, other.Status.ID},
		{[]string{"peers", "--json"}, publisher.Status.ID},
		{[]string{"invite"}, "peerd1"},
		{[]string{"ui"}, other.Status.HTTP},
		{[]string{"set", "walkers", "8"}, "8"},
		{[]string{"ls", "rolling/"}, f.cid},
		{[]string{"search", "rolling", "000"}, f.cid},
		{[]string{"where", f.name, "--json"}, publisher.Status.ID},
		{[]string{"pin", f.name, "--json"}, "pinned"},
		{[]string{"files"}, f.cid},
		{[]string{"unpin", f.name, "--json"}, f.cid},
		{[]string{"export", f.name, "-o", car, "--json"}, f.cid},
	} {
		if out := ctl(t, other, step.args...).want(0).stdout; !strings.Contains(out, step.prints) {
			t.Errorf("%q printed no %q:\n%s", step.args, step.prints, out)
		}
	}

	ctl(t, publisher, "rm", f.name).want(0)
	ctl(t, other, "where", f.name).want(3)
	testkit.Eventually(t, func() error { return wantDurableCopies(t, c.Peers, f.cid, 0) })
	ctl(t, other, "import", car, "--name", "imported").want(0)
	get(t, publisher, "imported", f.path)

	folder := numbered(t, 20)
	put(t, other, folder, "--name", "folder", "--preserve")
	ctl(t, other, "leave").want(0)
	testkit.Eventually(t, func() error {
		if _, err := other.Client.Status(t.Context()); err == nil {
			return errors.New("the peer that left still answers")
		}
		return nil
	})
	other.Kill() // it is stopping by itself
	get(t, publisher, "folder", folder)
}

func TestAnUpgradeGivesContentTheMostCopiesThatItsNamesAskFor(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.Binaries = testkit.Release1(t)
	publisher := add(t, c)
	holder := add(t, c, "--join", invite(t, publisher))
	awaitNeighbours(t, publisher, 1)
	path := filepath.Join(testkit.Folder(t, map[string]string{"file": "worth two copies"}), "file")
	cid := put(t, publisher, path, "--name", "two", "--copies", "2")
	put(t, publisher, path, "--name", "one", "--copies", "1")
	awaitCopy := func(want bool) {
		testkit.Eventually(t, func() error {
			if held := kind(t, holder, cid); (held == "copy") != want {
				return fmt.Errorf("the other peer holds it as %q", held)
			}
			return nil
		})
	}
	awaitCopy(false)

	testkit.Check(t, publisher.Stop())
	publisher.Binaries = binaries
	testkit.Check(t, publisher.Start(t.Context()))
	awaitCopy(true)
}
