//go:build linux

package e2e

import (
	"fmt"
	"slices"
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
