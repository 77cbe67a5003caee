package walk

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// A walker that has made n steps pauses for min(n, maxPauseTrips) round
	// trips, each counted as at least minTrip and at most maxTrip.
	maxPauseTrips = 4
	minTrip       = 3 * time.Millisecond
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
	arrived := walkers{set: m.GetSet(), steps: m.GetSteps(), ttl: m.GetTtl()}
	q := w.queries.get(m.GetQuery())
	if q != nil {
		arrived.stale = m.GetStale() + 1
	} else {
		q = &query{id: m.GetQuery(), key: protocol.Key(m.GetKey()), seen: w.cfg.Env.Clock.Now(), parent: from}
		w.queries.add(q)
		if w.cfg.Store.Holds(q.key) {
			q.holder, q.stopped = true, true
			w.cfg.Env.Net.Send(from, &wire.Envelope{Body: &wire.Envelope_Found{
				Found: &wire.Found{Query: q.id, Holder: w.contact(), Steps: arrived.steps},
			}})
		}
	}
	if !q.stopped && arrived.steps < arrived.ttl && arrived.stale < maxStale {
		w.pause(q, arrived, from)
	}
}

// pause holds walkers back so that a Stop can overtake them. Those that meet
// here meanwhile go on together.
func (w *Walk) pause(q *query, arrived walkers, from protocol.PeerID) {
	if p := &q.paused; p.set != 0 {
		p.set |= arrived.set
		p.steps, p.ttl, p.stale = max(p.steps, arrived.steps), max(p.ttl, arrived.ttl), min(p.stale, arrived.stale)
		return
	}
	q.paused = arrived
	trip := min(max(w.cfg.Env.Net.RTT(from)*5/4, minTrip), maxTrip)
	w.cfg.Env.Clock.After(trip*time.Duration(min(arrived.steps, maxPauseTrips)), func() {
		leaving := q.paused
		q.paused = walkers{}
		if !q.stopped {
			w.step(q, leaving)
		}
	})
}

// step chooses each walker's next hop, and sends one message per link.
func (w *Walk) step(q *query, leaving walkers) {
	type group struct {
		to  protocol.PeerID
		set uint64
	}
	ids, loads := w.cfg.Gossip.Neighbours()
	groups := make([]group, 0, 16)
	for rest := leaving.set; rest != 0; rest &= rest - 1 {
		next, ok := w.cfg.Settings.Forwarding.Next(loads, w.cfg.Env.Rand)
		if !ok {
			continue
		}
		i := slices.IndexFunc(groups, func(g group) bool { return g.to == ids[next] })
		if i < 0 {
			i, groups = len(groups), append(groups, group{to: ids[next]})
		}
		groups[i].set |= rest & -rest
	}
	key := []byte(q.key)
	for _, g := range groups {
		if !slices.Contains(q.sent, g.to) {
			q.sent = append(q.sent, g.to)
		}
		w.cfg.Env.Net.Send(g.to, &wire.Envelope{Body: &wire.Envelope_Walkers{Walkers: &wire.Walkers{
			Query: q.id, Key: key, Set: g.set, Steps: leaving.steps + 1, Ttl: leaving.ttl, Stale: leaving.stale,
		}}})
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
