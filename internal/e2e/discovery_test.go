//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

func TestWithMDNSANetworkWhosePortsHaveAllChangedFindsItself(t *testing.T) {
	t.Parallel()
	n := newNATNetwork(t)
	for range 4 {
		n.add(n.Host())
	}
	n.awaitAllConnected()
	input := testkit.File(t, 1, 1000)
	cid := put(t, n.c.Peers[0], input)
	testkit.Check(t, n.c.Stop())

	withMDNS, without := n.c.Peers[:3], n.c.Peers[3]
	stranger := n.c.New() // of another network, on the same switch
	n.hosts[stranger] = n.Host()
	stranger.Wrapper = n.hosts[stranger].Wrapper()
	for _, p := range slices.Backward(n.c.Peers) {
		testkit.Check(t, p.Start(t.Context(), "--listen", "/ip4/0.0.0.0/tcp/4800", fmt.Sprint("--mdns=", p != without)))
	}
	for _, p := range withMDNS {
		awaitNeighbours(t, p, 2)
	}
	get(t, withMDNS[2], cid, input)
	for _, p := range []*cluster.Peer{without, stranger} {
		if connections := status(t, p).Connections; connections > 0 {
			t.Errorf("%s has %d connections", p.Name, connections)
		}
	}
}

func TestPortMappingMakesAPeerBehindANATReachable(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	n := newNATNetwork(t)
	home, other := n.BehindSymmetricNAT(), n.BehindSymmetricNAT()
	n.ServeUPnP(home)
	n.ServeUPnP(other)
	isMapped := func(p *cluster.Peer) bool {
		return slices.ContainsFunc(status(t, p).Addrs, func(addr string) bool {
			return strings.HasPrefix(addr, "/ip4/"+n.hosts[p].Outside()+"/")
		})
	}
	// It starts first and is not asked to map, so its router would have answered first.
	unmapped := n.add(other)
	mapped := n.c.New()
	n.hosts[mapped], mapped.Wrapper = home, home.Wrapper()
	testkit.Check(t, mapped.Start(t.Context(), "--listen", home.Listen(), "--port-mapping"))
	testkit.Eventually(t, func() error {
		if !isMapped(mapped) {
			return fmt.Errorf("its addresses are %q", status(t, mapped).Addrs)
		}
		return nil
	})
	if isMapped(unmapped) {
		t.Error("a peer mapped a port without being asked to")
	}

	// No third peer could relay, so this goes through the mapped port.
	testkit.Check(t, unmapped.Stop())
	testkit.Check(t, unmapped.Start(t.Context(), "--listen", other.Listen(), "--join", invite(t, mapped)))
	awaitReach(t, unmapped, mapped, "direct")
}

func TestSettingsThatKeepPeersApartAreNamed(t *testing.T) {
	t.Parallel()
	n := newNATNetwork(t)
	first := n.add(n.Host(), "--announce", "/ip4/0.0.0.0/tcp/4700", "--announce", "/ip4/10.77.0.99", "--announce", "/ip4/10.77.0.99/tcp/0")
	if addrs := status(t, first).Addrs; len(addrs) != 1 {
		t.Errorf("it announces %q", addrs)
	}

	host, filtered := n.Host(), n.c.New()
	filtered.Wrapper = host.Wrapper()
	testkit.Check(t, filtered.Start(t.Context(), "--listen", host.Listen(), "--join", invite(t, first), "--address-filter", "0.0.0.0/0"))
	const own = "--address-filter leaves this peer no address"
	awaitStatusText(t, filtered, "--address-filter forbids every known address")
	awaitStatusText(t, filtered, own)
	for p, want := range map[*cluster.Peer]bool{first: false, filtered: true} {
		if said := ctl(t, p, "invite").want(0).stderr; strings.Contains(said, own) != want {
			t.Errorf("invite on %s said %q", p.Name, said)
		}
	}
}
