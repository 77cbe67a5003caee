//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/netlab"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// blob is a file that was put, and that its seed and size make again.
type blob struct {
	cid  string
	seed uint64
	size int
}

func publish(t testing.TB, p *cluster.Peer, seed uint64, size, copies int) (blob, error) {
	result, err := p.Client.PutReader(t.Context(), testkit.Random(seed, int64(size)), control.PutOptions{Copies: copies})
	return blob{result.CID, seed, size}, err
}

func mustPublish(t testing.TB, p *cluster.Peer, seed uint64, size, copies int) blob {
	t.Helper()
	b, err := publish(t, p, seed, size, copies)
	testkit.Check(t, err)
	return b
}

func (b blob) fetch(t testing.TB, p *cluster.Peer) error {
	var got bytes.Buffer
	_, err := p.Client.GetTo(t.Context(), b.cid, &got, control.GetOptions{})
	if err == nil && !bytes.Equal(got.Bytes(), testkit.Bytes(b.seed, b.size)) {
		t.Errorf("%s got other bytes for %s", p.Name, b.cid)
	}
	return err
}

// awaitCopies waits until each file is pinned or a copy on exactly n of the peers.
func awaitCopies(t testing.TB, peers []*cluster.Peer, files []blob, n int) {
	t.Helper()
	testkit.Eventually(t, func() error {
		copies := map[string]int{}
		for _, p := range peers {
			held, err := p.Client.Files(t.Context())
			testkit.Check(t, err)
			for _, f := range held {
				if f.Kind != "cache" {
					copies[f.CID]++
				}
			}
		}
		if i := slices.IndexFunc(files, func(b blob) bool { return copies[b.cid] != n }); i >= 0 {
			return fmt.Errorf("%s has %d copies, want %d", files[i].cid, copies[files[i].cid], n)
		}
		return nil
	})
}

func TestHalfOfTwentyPeersAreDestroyedAndNothingIsLost(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	live := slices.Clone(network(t, 20, "--repair-after", "1s", "--policy", "owner").Peers)
	var files []blob
	for i := range testkit.Size(20, 200) {
		files = append(files, mustPublish(t, live[i%20], uint64(i), 1000<<(i%11), 3))
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(live), func(i, j int) { live[i], live[j] = live[j], live[i] })
	for awaitCopies(t, live, files, 3); len(live) > 10; awaitCopies(t, live, files, 3) {
		for _, p := range live[:2] {
			p.Kill()
			testkit.Check(t, os.RemoveAll(p.Data))
		}
		live = live[2:]
	}
	for i, b := range files {
		testkit.Check(t, b.fetch(t, live[i%len(live)]))
	}
}

func needRoot(t *testing.T, programs ...string) {
	if testkit.Need(t, programs...); os.Geteuid() != 0 {
		testkit.Unavailable(t, "it needs root")
	}
}

func newLab(t *testing.T) *netlab.Lab {
	needRoot(t, "ip", "nft")
	lab := netlab.New()
	t.Cleanup(func() { testkit.Check(t, lab.Close()) })
	if lab.Err() != nil {
		testkit.Unavailable(t, lab.Err().Error())
	}
	return lab
}

// addOn starts a peer on a host of the lab, and has it join the first.
func addOn(t *testing.T, c *cluster.Cluster, lab *netlab.Lab, h netlab.Host, flags ...string) *cluster.Peer {
	t.Helper()
	testkit.Check(t, lab.Err())
	if len(c.Peers) > 0 {
		flags = append(flags, "--join", invite(t, c.Peers[0]))
	}
	p := c.New()
	p.Wrapper = h.Wrapper()
	testkit.Check(t, p.Start(t.Context(), append(flags, "--listen", h.Listen())...))
	return p
}

func TestAPartitionHealsWithNothingLost(t *testing.T) {
	t.Parallel()
	lab, c := newLab(t), newCluster(t)
	var hosts []netlab.Host
	for i := range 6 {
		hosts = append(hosts, lab.Host())
		addOn(t, c, lab, hosts[i], "--repair-after", "1s", "--policy", "owner", "--degree", "5")
	}
	for _, p := range c.Peers {
		awaitNeighbours(t, p, 5)
	}
	// With four copies, each side of three has at least one and cannot have all.
	files := []blob{mustPublish(t, c.Peers[0], 1, 2<<20, 4), mustPublish(t, c.Peers[5], 2, 1000, 4)}
	removed := mustPublish(t, c.Peers[0], 3, 1000, 4)
	lab.Move(1, hosts[3:]...)
	ctl(t, c.Peers[0], "rm", removed.cid).want(0)
	during := []blob{mustPublish(t, c.Peers[1], 4, 1<<20, 4), mustPublish(t, c.Peers[4], 5, 1<<20, 4)}
	awaitCopies(t, c.Peers, files, 6)

	lab.Move(0, hosts[3:]...)
	testkit.Check(t, lab.Err())
	files = append(files, during...)
	awaitCopies(t, c.Peers, files, 4)
	awaitCopies(t, c.Peers, []blob{removed}, 0)
	for _, b := range files {
		for _, p := range c.Peers {
			testkit.Check(t, b.fetch(t, p))
		}
	}
}
