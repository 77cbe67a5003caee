package p2p

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

func TestOnlySilentSurplusConnectionsAreClosed(t *testing.T) {
	now := time.Now()
	for _, c := range []struct {
		peers   int
		silence time.Duration
		use     use
		left    int
	}{
		{fewConnections, time.Hour, lookups, fewConnections},
		{100, time.Second, lookups, 100},
		{100, time.Minute, lookups, fewConnections},
		{100, time.Minute, rings, manyConnections},
		{100, time.Hour, rings, fewConnections},
		{100, time.Hour, needed, 100},
	} {
		a, connected := activity{last: map[peer.ID]time.Time{"gone": now}}, []peer.ID{"new"}
		for i := 1; i < c.peers; i++ {
			id := peer.ID(fmt.Sprint(i))
			a.last[id], connected = now.Add(-c.silence), append(connected, id)
		}
		closed := a.surplus(connected, now, 2*time.Second, func(peer.ID) use { return c.use })
		if c.peers-len(closed) != c.left || slices.Contains(closed, "new") || len(a.last) != c.peers {
			t.Errorf("%+v: closed %d, and remembers %d", c, len(closed), len(a.last))
		}
	}
}

func TestSearchesForAnAbsentPeerThinOut(t *testing.T) {
	var m missing
	start, searches := time.Now(), 0
	for second := range 3600 {
		if m.due("a", start.Add(time.Duration(second)*time.Second)) {
			searches++
		}
	}
	if searches < 15 || searches > 30 {
		t.Errorf("%d searches in an hour", searches)
	}
	if m.found("a"); !m.due("a", start.Add(time.Hour)) {
		t.Error("a peer that came back and left again is not searched for")
	}
}
