package p2p

import (
	"context"
	"math/rand/v2"
	"time"
)

const (
	// tableCheck is how often a peer that has just connected looks whether the
	// DHT has admitted anyone, which it does only after a probe of its own.
	tableCheck = 10 * time.Millisecond
	// After a join the peer looks itself up again at intervals that grow from
	// firstLook to lastLook, to meet those who joined at the same time.
	firstLook = 250 * time.Millisecond
	lastLook  = 20 * time.Second
	// A refresh of the table dials all of it, and as many others.
	refreshEvery = time.Hour
)

// Explore asks for a fresh look at the DHT, because a connection was made that
// may lead to peers not yet known.
func (h *Host) Explore() {
	select {
	case h.explore <- struct{}{}:
	default:
	}
}

// RunExplorer answers [Host.Explore], and refreshes the DHT's table, until ctx
// ends. A look finds only the peers with IDs near this one's. Those that the
// rings connect to fill the rest of the table, which the DHT by itself would do
// three times over, at half the cost of a join.
func (h *Host) RunExplorer(ctx context.Context) {
	var next <-chan time.Time
	refresh := time.NewTimer(refreshEvery/2 + rand.N(refreshEvery/2))
	defer refresh.Stop()
	for pause := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-refresh.C:
			h.DHT.RefreshRoutingTable() // the next makes up for a failure
			refresh.Reset(refreshEvery)
			continue
		case <-h.explore:
			pause, next = 0, time.After(tableCheck)
			continue
		case <-next:
		}
		next = nil
		if h.DHT.RoutingTable().Size() == 0 {
			if len(h.Network().Peers()) > 0 {
				next = time.After(5 * tableCheck)
			}
			continue
		}
		look, cancel := context.WithTimeout(ctx, dialTimeout)
		_, _ = h.DHT.GetClosestPeers(look, string(h.ID())) // meeting them is the point
		cancel()
		pause = max(4*pause, firstLook)
		if pause <= lastLook {
			next = time.After(pause)
		}
	}
}
