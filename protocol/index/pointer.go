package index

import (
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// A home places its pointers again after pointIntervals, which finds the
	// gateways that churn has made. A pointer outlasts pointerRounds of that.
	pointIntervals = 8
	pointerRounds  = 3
	maxPointers    = 4096
	// maxPointed bounds the words that a home places pointers for in one interval.
	maxPointed = 16
)

// pointer is a gateway's short cut to a word's home.
type pointer struct {
	home  protocol.PeerID
	until time.Time
}

// refreshPointers places pointers only for words that are asked for: most never are.
func (x *Index) refreshPointers() {
	now := x.now()
	for key, p := range x.pointers {
		if now.After(p.until) {
			delete(x.pointers, key)
		}
	}
	placed := 0
	for _, key := range inOrder(x.flows) {
		f := x.flows[key]
		wanted := f.answered.rate >= x.settings.ChainRate || x.feeds[key] != nil
		due := wanted && x.intervals >= f.pointAt && x.ring.Owns(string(key))
		allowed := x.settings.Pointers && placed < maxPointed
		if due && allowed {
			f.pointAt = x.intervals + pointIntervals
			placed++
			x.placePointers(key)
		}
	}
}

func (x *Index) placePointers(key wordKey) {
	lifetime := min((pointerRounds * pointIntervals * x.settings.Interval).Milliseconds(), wire.MaxPointMillis)
	m := &wire.Index{Word: []byte(key), Body: &wire.Index_Point{Point: &wire.Point{LifetimeMillis: uint32(lifetime)}}}
	for gateway := range uint32(wire.Gateways) {
		if at := policy.GatewayKey(string(key), gateway); !x.ring.Owns(at) {
			x.ring.Locate(at, func(owner ring.Owner, found bool) {
				if found && owner.ID != x.env.Self {
					x.stats.Pointed++
					x.send(owner.ID, m)
				}
			})
		}
	}
}

func (x *Index) handlePoint(from protocol.PeerID, key wordKey, m *wire.Point) {
	_, known := x.pointers[key]
	hasRoom := known || len(x.pointers) < maxPointers
	if x.settings.Pointers && hasRoom {
		x.pointers[key] = pointer{from, x.now().Add(time.Duration(m.GetLifetimeMillis()) * time.Millisecond)}
		x.wake()
	}
}

func (x *Index) dropPointer(key wordKey, home protocol.PeerID) {
	if x.pointers[key].home == home {
		delete(x.pointers, key)
		x.stats.Broken++
	}
}
