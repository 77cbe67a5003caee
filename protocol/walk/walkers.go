package walk

import (
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// A walker that has made n steps pauses for min(n, maxPauseTrips) round
	// trips. Each has a margin of a quarter, or of minMargin if that is more,
	// and counts as at most maxTrip. Without the pause no Stop could catch up.
	maxPauseTrips = 4
	minMargin     = time.Millisecond
	maxTrip       = 250 * time.Millisecond
	// maxStale ends a walker that keeps meeting peers that have seen its
	// query, which is how a small network avoids paying for the whole TTL.
	maxStale = 32
)

// walkers are some of a query's walkers, moving as one.
type walkers struct {
	set               uint64
	steps, ttl, stale uint32
}

func (w *Walk) onWalkers(from protocol.PeerID, m *wire.Walkers) {
	if _, neighbour := w.cfg.Gossip.Index(from); !neighbour {
		return
	}
	arrived := walkers{set: m.GetSet(), steps: m.GetSteps(), ttl: m.GetTtl()}
	q := w.queries.get(m.GetQuery())
	if q == nil {
		q = w.addQuery(from, m)
	} else {
		arrived.stale = m.GetStale() + 1
		q.revisit(visit{from, arrived.set, arrived.steps})
	}
	spent := arrived.steps >= arrived.ttl || arrived.stale >= maxStale
	if !q.stopped && !spent {
		w.pause(q, arrived, w.trip(from)*time.Duration(min(arrived.steps, maxPauseTrips)))
	}
}

// addQuery remembers a new query, and answers it if this peer is a holder.
func (w *Walk) addQuery(from protocol.PeerID, m *wire.Walkers) *query {
	q := &query{id: m.GetQuery(), key: protocol.Key(m.GetKey()), parent: from, first: visit{from, m.GetSet(), m.GetSteps()}}
	w.queries.add(q, w.cfg.Env.Clock.Now())
	if w.cfg.Store.Holds(q.key) {
		q.holder, q.stopped = true, true
		w.cfg.Env.Net.Send(from, &wire.Envelope{Body: &wire.Envelope_Found{
			Found: &wire.Found{Query: q.id, Holder: w.contact(), Steps: m.GetSteps()},
		}})
	}
	return q
}

// trip is the time to allow for a round trip to a neighbour.
func (w *Walk) trip(to protocol.PeerID) time.Duration {
	rtt := w.cfg.Env.Net.RTT(to)
	return min(rtt+max(rtt/4, minMargin), maxTrip)
}

// pause holds walkers back so that a Stop can overtake them. Those that meet
// here meanwhile go on together.
func (w *Walk) pause(q *query, arrived walkers, d time.Duration) {
	if p := &q.paused; p.set != 0 {
		p.set |= arrived.set
		p.steps, p.ttl, p.stale = max(p.steps, arrived.steps), max(p.ttl, arrived.ttl), min(p.stale, arrived.stale)
		return
	}
	q.paused = arrived
	w.cfg.Env.Clock.After(d, func() {
		leaving := q.paused
		q.paused = walkers{}
		if !q.stopped {
			w.step(q, leaving)
		}
	})
}

// step chooses each walker's next hop, and sends one message per link.
func (w *Walk) step(q *query, leaving walkers) {
	ids, loads := w.cfg.Gossip.Neighbours()
	rule := w.cfg.Settings.Forwarding
	at := policy.Junction{Neighbours: loads, Steps: int(leaving.steps)}
	if rule.UsesSeen() {
		at.Seen = w.indexes(q.sent, q.heard, []protocol.PeerID{q.parent})
	}
	if rule.UsesFilters() {
		at.Matches = w.cfg.Gossip.Matches(q.key)
	}
	moves, waiting := rule.Route(at, leaving.set, w.cfg.Env.Rand)
	key := []byte(q.key)
	for _, move := range moves {
		to := ids[move.Neighbour]
		if !slices.Contains(q.sent, to) {
			q.sent = append(q.sent, to)
		}
		w.cfg.Env.Net.Send(to, &wire.Envelope{Body: &wire.Envelope_Walkers{Walkers: &wire.Walkers{
			Query: q.id, Key: key, Set: move.Walkers, Steps: leaving.steps + 1, Ttl: leaving.ttl, Stale: leaving.stale,
		}}})
	}
	if waiting != 0 {
		leaving.set = waiting
		w.pause(q, leaving, maxPauseTrips*w.trip(ids[moves[0].Neighbour]))
	}
}

// indexes returns where those of the peers that are neighbours stand among them.
func (w *Walk) indexes(lists ...[]protocol.PeerID) (found []int) {
	for _, list := range lists {
		for _, id := range list {
			if i, neighbour := w.cfg.Gossip.Index(id); neighbour {
				found = append(found, i)
			}
		}
	}
	return found
}

// onStop heeds only a neighbour that sent walkers here.
func (w *Walk) onStop(from protocol.PeerID, m *wire.Stop) {
	if q := w.queries.get(m.GetQuery()); q != nil && q.cameFrom(from) {
		w.stop(q, from)
	}
}

// stop ends the walkers here and chases those that left, except toward a
// neighbour that knows already.
func (w *Walk) stop(q *query, knows protocol.PeerID) {
	if q.stopped {
		return
	}
	q.stopped = true
	m := &wire.Envelope{Body: &wire.Envelope_Stop{Stop: &wire.Stop{Query: q.id}}}
	for _, to := range q.sent {
		if to != knows {
			w.cfg.Env.Net.Send(to, m)
		}
	}
}
