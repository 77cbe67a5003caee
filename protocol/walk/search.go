package walk

import (
	"math"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// Request describes a search. A search that misses calls nothing: the
// requester decides how long to wait.
type Request struct {
	Key protocol.Key
	// Locate only finds holders: no Claim is sent and no replica is made.
	Locate bool
	// Found is called for each holder heard of, the winner first, with the
	// number of steps that its walker made.
	Found func(holder Holder, steps int)
	// Hit is called at most once, after Found, unless Locate is set. The trail
	// lists the peers between, nearest first.
	Hit func(file File, trail []Step)
}

// Step is what one peer on the winning path decided.
type Step struct {
	Peer     protocol.PeerID
	Decision wire.Decision
	// To is the peer that was offered the replica (DECISION_PASSED) or that
	// served the read (DECISION_REFERRED). It is empty otherwise, and also when
	// the Hit went on before a peer had been drawn from the whole network.
	To protocol.PeerID
}

// Search is a search under way.
type Search struct {
	walk    *Walk
	query   *query
	request Request
}

// Search sends out the walkers. The caller has looked in its own store.
func (w *Walk) Search(r Request) *Search {
	q := &query{id: w.cfg.Env.Rand.Uint64(), key: r.Key}
	q.search = &Search{walk: w, query: q, request: r}
	w.queries.add(q, w.cfg.Env.Clock.Now())
	all := uint64(math.MaxUint64) >> (wire.MaxWalkers - w.cfg.Settings.Walkers)
	w.step(q, walkers{set: all, ttl: uint32(w.cfg.Settings.TTL)})
	return q.search
}

// Cancel stops the walkers and the callbacks. A Hit that is already on its
// way still makes its replicas.
func (s *Search) Cancel() {
	s.request = Request{Locate: true}
	s.walk.stop(s.query, "")
}
