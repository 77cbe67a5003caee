package p2p

import (
	"fmt"
	"sync/atomic"
	"testing"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"peerd/internal/lab/testkit"
)

func TestPeersDoNotTakeTurnsInAFullBucketOfASmallTable(t *testing.T) {
	seed := uint64(0)
	start := func(wanted func(peer.ID) bool) *Host {
		for {
			seed++
			identity, id := identityOf(t, seed)
			if !wanted(id) {
				continue
			}
			h, err := New(Options{Identity: identity, Key: testkit.Bytes(1, 32), Holds: holdsNothing, Registry: prometheus.NewRegistry()})
			testkit.Check(t, err)
			t.Cleanup(func() { h.Close() })
			testkit.Check(t, h.Listen([]string{"/ip4/127.0.0.1/tcp/0"}))
			return h
		}
	}
	hub := start(func(peer.ID) bool { return true })
	table := hub.DHT.RoutingTable()
	var removed atomic.Int64
	table.PeerRemoved = func(peer.ID) { removed.Add(1) }
	join := func(firstBucket bool, wantSize int) {
		h := start(func(id peer.ID) bool {
			return firstBucket == (kbucket.CommonPrefixLen(hub.DHT.PeerKey(), kbucket.ConvertPeerID(id)) == 0)
		})
		testkit.Check(t, hub.Connect(t.Context(), h.Info(h.ID())))
		testkit.Eventually(t, func() error {
			if table.Size() != wantSize {
				return fmt.Errorf("the table has %d peers, want %d", table.Size(), wantSize)
			}
			return nil
		})
	}
	for i := range bucketSize {
		join(true, i+1)
	}
	join(true, bucketSize)
	join(false, bucketSize+1)
	if n := removed.Load(); n > 0 {
		t.Errorf("%d peers were pushed out", n)
	}
}
