package walk

import (
	"slices"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// maxFounds is how many holders a peer passes on or reports for one query.
const maxFounds = 8

func (w *Walk) onFound(from protocol.PeerID, m *wire.Found) {
	q := w.queries.get(m.GetQuery())
	if q == nil || !q.awaitsFoundFrom(from) || len(m.GetRoute()) >= wire.MaxTTL {
		return
	}
	q.founds++
	if q.founds == 1 {
		q.toward = from
	}
	if q.search == nil {
		w.relay(q.parent, &wire.Envelope{Body: &wire.Envelope_Found{Found: &wire.Found{
			Query: q.id, Holder: m.GetHolder(), Steps: m.GetSteps(),
			Route: append(slices.Clip(m.GetRoute()), []byte(w.cfg.Env.Self)),
		}}})
		w.stop(q, from)
		return
	}
	request := q.search.request
	if !q.claimed && !request.Locate {
		w.claim(q)
	}
	w.stop(q, from)
	if request.Found != nil {
		holder := holderOf(m.GetHolder())
		for _, id := range slices.Backward(m.GetRoute()) {
			holder.Via = append(holder.Via, protocol.PeerID(id))
		}
		request.Found(holder, int(m.GetSteps()))
	}
}

// claim sends the Claim on. Links keep order, so the first Found at the
// requester was also the first at every peer that it passed.
func (w *Walk) claim(q *query) {
	q.claimed = true
	w.cfg.Env.Net.Send(q.toward, &wire.Envelope{Body: &wire.Envelope_Claim{Claim: &wire.Claim{Query: q.id}}})
}

func (w *Walk) onClaim(from protocol.PeerID, m *wire.Claim) {
	q := w.queries.get(m.GetQuery())
	switch {
	case q == nil || !q.awaitsClaimFrom(from):
	case q.holder:
		q.claimed = true
		w.answer(q)
	case q.founds > 0:
		w.claim(q)
	}
}

func (w *Walk) onHit(from protocol.PeerID, m *wire.Hit) {
	q := w.queries.get(m.GetQuery())
	if q == nil || !q.awaitsHitFrom(from) || len(m.GetTrail()) >= wire.MaxTTL {
		return
	}
	q.hit = true
	file, trail := unpack(q.key, m)
	w.pass(q, from, file)
	back, track := q.retrace(m.GetTrack())
	if q.holder {
		back, track = q.parent, q.winner()
	}
	if track != nil && back != q.parent {
		defer w.offer(back, file, track) // after the Hit, which someone waits for
		track = nil
	}
	if q.search != nil {
		if done := q.search.request.Hit; done != nil {
			done(file, trail)
		}
		return
	}
	step := &wire.Step{Peer: []byte(w.cfg.Env.Self), Decision: q.decision, To: []byte(q.decidedTo)}
	w.relay(q.parent, &wire.Envelope{Body: &wire.Envelope_Hit{Hit: &wire.Hit{
		Query: q.id, Holder: m.GetHolder(), Size: m.GetSize(), Content: m.GetContent(),
		Trail: append(slices.Clip(m.GetTrail()), step), Track: track,
	}}})
}

// pass decides on a file that comes by, and counts the path. However often the
// winning walker was here, that happens once.
func (w *Walk) pass(q *query, from protocol.PeerID, file File) {
	switch {
	case q.decision != wire.Decision_DECISION_UNSPECIFIED:
		return
	case q.search != nil:
		q.decision = wire.Decision_DECISION_KEPT // by the caller, with no policy
	case q.holder:
		q.decision, q.decidedTo = wire.Decision_DECISION_REFERRED, from
		w.decided(q.key, q.decision)
	default:
		q.decision, q.decidedTo = w.replicate(file)
		w.decided(q.key, q.decision)
	}
	// The counts change only after the decision that reads them.
	w.cfg.Gossip.SteppedTo(from)
	w.cfg.Gossip.OnPath()
}

func unpack(key protocol.Key, m *wire.Hit) (file File, trail []Step) {
	file = File{Key: key, Size: int64(m.GetSize()), Content: m.GetContent(), Holder: holderOf(m.GetHolder())}
	for _, step := range slices.Backward(m.GetTrail()) {
		id := protocol.PeerID(step.GetPeer())
		file.Holder.Via = append(file.Holder.Via, id)
		trail = append(trail, Step{Peer: id, Decision: step.GetDecision(), To: protocol.PeerID(step.GetTo())})
	}
	return file, trail
}

func holderOf(c *wire.Contact) Holder {
	return Holder{ID: protocol.PeerID(c.GetId()), Addrs: c.GetAddrs()}
}
