package p2p

import (
	"context"
	"math/rand/v2"
	"time"

	"peerd/protocol"
)

const (
	// tableCheck is how often a peer that has just connected looks whether the
	// DHT has admitted anyone, which it does only after a probe of its own.
	tableCheck = 10 * time.Millisecond
	// A refresh of the table dials all of it, and as many others.
	refreshEvery = time.Hour
)

// lookAgain paces the look-ups of itself by which a peer meets those who joined at the same time.
var lookAgain = protocol.Backoff{First: 250 * time.Millisecond, Max: 16 * time.Second}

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
		if pause < lookAgain.Max {
			pause = lookAgain.Next(2 * pause) // every second step, since each look opens connections
			next = time.After(pause)
		}
	}
}
