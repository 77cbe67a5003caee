//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/netlab"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// natNetwork is peers on the hosts of a lab. They make no replicas, so a file is only where a test puts it.
type natNetwork struct {
	*netlab.Lab
	t     *testing.T
	c     *cluster.Cluster
	hosts map[*cluster.Peer]netlab.Host
}

func newNATNetwork(t *testing.T) *natNetwork {
	return &natNetwork{Lab: newLab(t), t: t, c: newCluster(t), hosts: map[*cluster.Peer]netlab.Host{}}
}

func (n *natNetwork) add(h netlab.Host, flags ...string) *cluster.Peer {
	n.t.Helper()
	p := addOn(n.t, n.c, n.Lab, h, append(flags, "--policy", "owner", "--repair-after", "1s")...)
	n.hosts[p] = h
	return p
}

// relayed returns the bytes that a peer has passed on for others, by its metrics.
func (n *natNetwork) relayed(p *cluster.Peer) float64 {
	n.t.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: n.hosts[p].Dial, DisableKeepAlives: true}, Timeout: testkit.Patience}
	resp, err := client.Get("http://" + p.Status.HTTP + "/metrics")
	testkit.Check(n.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	testkit.Check(n.t, err)
	_, rest, _ := strings.Cut(string(body), "\npeerd_relayed_bytes_total ")
	number, _, _ := strings.Cut(rest, "\n")
	bytes, err := strconv.ParseFloat(number, 64)
	testkit.Check(n.t, err)
	return bytes
}

// awaitAllConnected waits until every peer has a connection to every other, and all are on one ring.
func (n *natNetwork) awaitAllConnected() {
	n.t.Helper()
	testkit.Eventually(n.t, func() error {
		for _, p := range n.c.Peers {
			if s := status(n.t, p); s.Connections != len(n.c.Peers)-1 {
				return fmt.Errorf("%s has %d connections; %+v", p.Name, s.Connections, s.NAT)
			}
		}
		_, _, err := ringOf(n.t, n.c.Peers)
		return err
	})
}

// awaitReach waits until `peers` says that a neighbour is reached in the given way.
func awaitReach(t *testing.T, p, neighbour *cluster.Peer, want string) (found control.Peer) {
	t.Helper()
	testkit.Eventually(t, func() error {
		peers, err := p.Client.Peers(t.Context())
		i := slices.IndexFunc(peers, func(q control.Peer) bool { return q.ID == neighbour.Status.ID && q.Reach == want })
		if i < 0 {
			return errors.Join(err, fmt.Errorf("%s does not have %s as %s: %+v", p.Name, neighbour.Name, want, peers))
		}
		found = peers[i]
		return nil
	})
	return found
}

// awaitWhere waits until every peer lists three durable holders, and calls no file short.
func awaitWhere(t *testing.T, peers []*cluster.Peer, files []blob) {
	t.Helper()
	awaitCopies(t, peers, files, 3)
	testkit.Eventually(t, func() error {
		var asking errgroup.Group // each waits for the holders that are gone
		for _, p := range peers {
			if short := status(t, p).ShortFiles; short > 0 {
				return fmt.Errorf("%s calls %d files short", p.Name, short)
			}
		}
		for _, p := range peers {
			for _, f := range files {
				asking.Go(func() error {
					holders, err := p.Client.Where(t.Context(), f.cid)
					holders = slices.DeleteFunc(holders, func(h control.Holder) bool { return h.Kind == "cache" })
					if len(holders) != 3 {
						return errors.Join(err, fmt.Errorf("%s lists %+v", p.Name, holders))
					}
					return nil
				})
			}
		}
		return asking.Wait()
	})
}

func TestCopiesBehindNATsOutliveTheirPublisher(t *testing.T) {
	t.Parallel()
	n := newNATNetwork(t)
	public := n.add(n.Host(), "--capacity", "0")
	// Some pairs punch a hole, and the others stay relayed.
	for _, h := range []netlab.Host{n.BehindNAT(), n.BehindNAT(), n.BehindNAT(), n.BehindSymmetricNAT()} {
		n.add(h)
	}
	n.awaitAllConnected()
	publisher := n.c.Peers[1]
	files := []blob{mustPublish(t, publisher, 1, 1000, 3), mustPublish(t, publisher, 2, 1<<20, 3)}
	awaitWhere(t, n.c.Peers, files)

	publisher.Kill()
	testkit.Check(t, os.RemoveAll(publisher.Data))
	awaitWhere(t, append([]*cluster.Peer{public}, n.c.Peers[2:]...), files)
	for _, f := range files {
		testkit.Check(t, f.fetch(t, public))
	}
}

func TestCopiesSpreadByRoomAcrossNATs(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	n := newNATNetwork(t)
	n.UsePublicAddresses()
	for range 2 {
		n.add(n.Host(), "--capacity", "16MiB")
	}
	for range 4 {
		n.add(n.BehindNAT(), "--capacity", "256MiB")
	}
	n.awaitAllConnected()
	public, homes := n.c.Peers[:2], n.c.Peers[2:]
	var files []blob
	for i := range 24 {
		files = append(files, mustPublish(t, homes[i%len(homes)], uint64(i), 256<<10, 3))
	}
	awaitCopies(t, n.c.Peers, files, 3)
	awaitWhere(t, n.c.Peers, files[:2])
	for _, small := range public {
		for _, large := range homes {
			if s, l := status(t, small).Files, status(t, large).Files; s >= l {
				t.Errorf("the small public %s has %d files, and the large %s only %d", small.Name, s, large.Name, l)
			}
		}
	}
}

func TestAFileMovesDirectlyBetweenTwoOrdinaryNATs(t *testing.T) {
	t.Parallel()
	for _, network := range []string{"private addresses", "public addresses", "open", "firewalls", "far apart"} {
		t.Run(network, func(t *testing.T) {
			const fullSize = 100 << 20
			size := int64(fullSize)
			if network != "private addresses" {
				testkit.Heavy(t)
			}
			if network != "private addresses" || testing.Short() {
				size = 10 << 20
			}
			t.Parallel()
			n := newNATNetwork(t)
			home := n.BehindNAT
			switch network {
			case "public addresses", "open":
				n.UsePublicAddresses()
			case "firewalls":
				home = n.BehindFirewall
			case "far apart": // the two dials then cross on the way
				home = func() netlab.Host { return n.BehindDistantNAT(40 * time.Millisecond) }
			}
			relay := n.add(n.Host(), "--capacity", "0", "--open="+strconv.FormatBool(network == "open"))
			from := n.add(home())
			input := testkit.File(t, 1, size)
			cid := put(t, from, input)
			to := n.add(home())
			if size < fullSize { // only the full file is asked for at once, so that its transfer has to wait for the punch
				awaitReach(t, to, from, "direct")
			}
			get(t, to, cid, input)
			if relayed := n.relayed(relay); relayed == 0 || relayed > 0.05*float64(size) {
				t.Errorf("%.0f bytes were relayed for a file of %d", relayed, size)
			}
			awaitReach(t, to, from, "direct")
			testkit.Eventually(t, func() error {
				if circuits := status(t, relay).NAT.Circuits; circuits > 0 {
					return fmt.Errorf("the relay still has %d circuits", circuits)
				}
				return nil
			})
			if behind := status(t, from).NAT.Behind; behind != (network != "firewalls") || status(t, relay).NAT.Behind {
				t.Errorf("behind a NAT: the home %v, the relay %v", behind, status(t, relay).NAT.Behind)
			}
		})
	}
}

func TestEverythingWorksThroughARelayWithinItsLimits(t *testing.T) {
	t.Parallel()
	n := newNATNetwork(t)
	relay := n.add(n.Host(), "--capacity", "0")
	from, to := n.add(n.BehindSymmetricNAT()), n.add(n.BehindSymmetricNAT())
	n.awaitAllConnected()
	if got := awaitReach(t, to, from, "relayed").Relay; got != relay.Status.ID {
		t.Errorf("the relay is %q", got)
	}
	for p, want := range map[*cluster.Peer]string{to: "behind a NAT, with 1 relay; 1 peer reached only through a relay", relay: "relaying "} {
		if out := ctl(t, p, "status").want(0).stdout; !strings.Contains(out, want) {
			t.Errorf("the status lacks %q:\n%s", want, out)
		}
	}
	if out := ctl(t, to, "peers").want(0).stdout; !strings.Contains(out, "relayed by "+relay.Status.ID) {
		t.Errorf("peers names no relay:\n%s", out)
	}

	const size, limit = 3 << 20, 2 << 20
	for i, setting := range []string{"upload-limit", "download-limit"} {
		input := testkit.File(t, uint64(i), size)
		put(t, from, input, "--name", setting)
		ctl(t, relay, "set", setting, strconv.Itoa(limit)).want(0)
		before, start := n.relayed(relay), time.Now()
		get(t, to, setting, input)
		// A slow machine can only make it take longer. The margin is the limit's burst.
		if took, least := time.Since(start), size*time.Second/limit-200*time.Millisecond; took < least {
			t.Errorf("under the relay's %s it took %v, and cannot take less than %v", setting, took, least)
		}
		if relayed := n.relayed(relay) - before; relayed < size {
			t.Errorf("the relay counts %.0f bytes of %d", relayed, size)
		}
		ctl(t, relay, "set", setting, "none").want(0)
	}
	if out := ctl(t, to, "search", "upload").want(0).stdout; !strings.Contains(out, "upload-limit") {
		t.Errorf("the search found:\n%s", out)
	}
}

func TestADownloadOutlivesItsRelay(t *testing.T) {
	t.Parallel()
	for _, death := range []string{"crashes", "falls silent"} {
		t.Run(death, func(t *testing.T) {
			t.Parallel()
			n := newNATNetwork(t)
			// The limit holds the transfer open until the test lifts it.
			relays := []*cluster.Peer{
				n.add(n.Host(), "--capacity", "0", "--upload-limit", "512KiB"),
				n.add(n.Host(), "--capacity", "0", "--upload-limit", "512KiB"),
			}
			from, to := n.add(n.BehindSymmetricNAT()), n.add(n.BehindSymmetricNAT())
			n.awaitAllConnected()
			const size = 16 << 20
			input, output := testkit.File(t, 1, size), filepath.Join(t.TempDir(), "out")
			wait := begin(t, to.Ctl(t.Context(), "get", put(t, from, input), "-o", output))
			testkit.Eventually(t, func() error {
				if n.relayed(relays[1]) > n.relayed(relays[0]) {
					slices.Reverse(relays)
				}
				if n.relayed(relays[0]) < 3<<19 {
					return errors.New("no block has been relayed yet")
				}
				return nil
			})
			if death == "falls silent" {
				n.Move(1, n.hosts[relays[0]])
			}
			relays[0].Kill()
			ctl(t, relays[1], "set", "upload-limit", "none").want(0)
			wait().want(0)
			testkit.Check(t, cluster.Same(input, output))
			if relayed := n.relayed(relays[1]); relayed < size/2 {
				t.Errorf("the other relay carried only %.0f bytes", relayed)
			}
		})
	}
}

func TestAPeerOfRelease1BehindANATTradesFilesWithANewerOne(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	n := newNATNetwork(t)
	relay := n.add(n.Host(), "--capacity", "0")
	newer := n.add(n.BehindNAT())
	n.c.Binaries = testkit.Release1(t)
	old := n.add(n.BehindNAT())
	awaitNeighbours(t, relay, 2)
	const size = 2 << 20
	for i, pair := range [][2]*cluster.Peer{{old, newer}, {newer, old}} {
		input := testkit.File(t, uint64(i), size)
		get(t, pair[1], put(t, pair[0], input), input)
	}
	if relayed := n.relayed(relay); relayed < 2*size {
		t.Errorf("the relay counts %.0f bytes", relayed)
	}
}

func awaitStatusText(t *testing.T, p *cluster.Peer, want string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if out := ctl(t, p, "status").want(0).stdout; !strings.Contains(out, want) {
			return fmt.Errorf("the status lacks %q:\n%s", want, out)
		}
		return nil
	})
}

func TestAPeerWhoseOnlyRelayHasMovedSaysSoAndJoinsByANewInvite(t *testing.T) {
	t.Parallel()
	n := newNATNetwork(t)
	relay, home := n.add(n.Host()), n.add(n.BehindNAT())
	awaitStatusText(t, home, "behind a NAT, with 1 relay")
	testkit.Check(t, relay.Stop())
	testkit.Check(t, relay.Start(t.Context(), "--listen", "/ip4/"+n.hosts[relay].IP+"/tcp/4800"))
	awaitStatusText(t, home, "behind a NAT, and no member relays for it")

	testkit.Check(t, home.Stop())
	testkit.Check(t, home.Start(t.Context(), "--listen", n.hosts[home].Listen(), "--join", invite(t, relay)))
	awaitStatusText(t, home, "behind a NAT, with 1 relay")
}

func TestFilesCanBeGotSoonAfterTheirHoldersOutsideAddressChanges(t *testing.T) {
	t.Parallel()
	for _, reach := range []string{"relayed", "direct"} {
		t.Run(reach, func(t *testing.T) {
			testkit.Heavy(t)
			t.Parallel()
			n := newNATNetwork(t)
			home := n.BehindSymmetricNAT
			if reach == "direct" {
				home = n.BehindNAT
			}
			relay := n.add(n.Host(), "--capacity", "0")
			holder, other := n.add(home()), n.add(home())
			n.awaitAllConnected()
			awaitReach(t, other, holder, reach)
			files := map[*cluster.Peer]blob{relay: mustPublish(t, holder, 1, 1000, 1), other: mustPublish(t, holder, 2, 1000, 1)}

			n.Renumber(n.hosts[holder])
			testkit.Check(t, n.Err())
			// After a minute the multiplexer's keep-alive would end the dead connections, and hide the fault.
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Second)
			defer cancel()
			start := time.Now()
			for _, p := range []*cluster.Peer{relay, other} {
				testkit.Check(t, cluster.Await(ctx, func() error { return files[p].fetch(t, p) }))
				t.Logf("%s got its file after %v", p.Name, time.Since(start))
			}
		})
	}
}
