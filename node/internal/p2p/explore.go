package p2p

import (
	"context"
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
)

// Explore asks for a fresh look at the DHT, because a connection was made that
// may lead to peers not yet known.
func (h *Host) Explore() {
	select {
	case h.explore <- struct{}{}:
	default:
	}
}

// RunExplorer answers [Host.Explore] until ctx ends. By itself the DHT would
// take minutes to look around.
func (h *Host) RunExplorer(ctx context.Context) {
	var next <-chan time.Time
	for pause := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-h.explore:
			pause, next = 0, time.After(tableCheck)
			continue
		case <-next:
		}
		switch next = nil; {
		case h.DHT.RoutingTable().Size() == 0:
			if len(h.Network().Peers()) > 0 {
				next = time.After(5 * tableCheck)
			}
			continue
		case pause == 0:
			select {
			case <-ctx.Done():
			case <-h.DHT.RefreshRoutingTable(): //nolint:errcheck // the later looks make up for a failure
			}
		default:
			look, cancel := context.WithTimeout(ctx, dialTimeout)
			_, _ = h.DHT.GetClosestPeers(look, string(h.ID())) // meeting them is the point
			cancel()
		}
		if pause = max(4*pause, firstLook); pause <= lastLook {
			next = time.After(pause)
		}
	}
}
