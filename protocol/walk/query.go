package walk

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// queryLifetime is how long a peer remembers a query, which must outlast the way back of its Hit.
	queryLifetime = 30 * time.Second
	// maxQueries bounds how many it remembers; the oldest go first.
	maxQueries = 16384
)

// query is what one peer remembers of one search.
type query struct {
	id     uint64
	key    protocol.Key
	search *Search // set only on the requester

	parent protocol.PeerID   // the neighbour that first brought the query
	sent   []protocol.PeerID // the neighbours that walkers left for
	heard  []protocol.PeerID // the neighbours, besides parent, that walkers came from
	first  visit             // parent's walkers
	later  []visit           // at most maxVisits more arrivals, oldest first
	paused walkers           // those waiting here for their next step

	stopped bool
	holder  bool            // this peer answered with Found
	toward  protocol.PeerID // the neighbour that the Hit is due from
	founds  int             // how many Founds arrived
	claimed bool            // the Claim has passed
	hit     bool            // the Hit has passed

	decision  wire.Decision // on the file, once it has passed
	decidedTo protocol.PeerID
}

func (q *query) cameFrom(id protocol.PeerID) bool {
	return id == q.parent || slices.Contains(q.heard, id)
}

func (q *query) awaitsFoundFrom(id protocol.PeerID) bool {
	return q.founds < maxFounds && slices.Contains(q.sent, id)
}

func (q *query) awaitsClaimFrom(id protocol.PeerID) bool {
	return !q.claimed && q.search == nil && id == q.parent
}

func (q *query) awaitsHitFrom(id protocol.PeerID) bool {
	return q.claimed && !q.hit && id == q.toward
}

// queries forgets old entries as new ones arrive, so it needs no timers.
type queries struct {
	byID  map[uint64]*query
	order []arrival // oldest first
}

type arrival struct {
	id uint64
	at time.Time
}

func (t *queries) get(id uint64) *query { return t.byID[id] }

func (t *queries) add(q *query, now time.Time) {
	for len(t.order) > 0 {
		expired := now.Sub(t.order[0].at) > queryLifetime
		if !expired && len(t.order) < maxQueries {
			break
		}
		delete(t.byID, t.order[0].id)
		t.order = t.order[1:]
	}
	if t.byID == nil {
		t.byID = map[uint64]*query{}
	}
	t.byID[q.id] = q
	t.order = append(t.order, arrival{q.id, now})
}
