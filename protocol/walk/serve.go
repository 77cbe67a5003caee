package walk

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// minReferWait is the least time that a holder gives a neighbour to serve a
// read in its place.
const minReferWait = 100 * time.Millisecond

// answer serves a Claim, or refers it to a quieter neighbour that has the file
// too. Gossip may be out of date, so silence means serving it after all.
func (w *Walk) answer(q *query) {
	to, refer := w.standIn(q)
	if !refer {
		q.hit = true
		w.serve(q.parent, q.id, q.key, q.winner())
		return
	}
	q.toward = to
	w.cfg.Env.Net.Send(to, &wire.Envelope{Body: &wire.Envelope_Refer{Refer: &wire.Refer{Query: q.id, Key: []byte(q.key)}}})
	w.cfg.Env.Clock.After(max(minReferWait, 2*w.trip(to)), func() {
		if !q.hit {
			q.hit = true
			w.serve(q.parent, q.id, q.key, q.winner())
		}
	})
}

func (w *Walk) standIn(q *query) (protocol.PeerID, bool) {
	rule := w.cfg.Settings.Replication
	if !rule.UsesFilters() {
		return "", false
	}
	ids, loads := w.cfg.Gossip.Neighbours()
	matches := slices.DeleteFunc(w.cfg.Gossip.Matches(q.key), func(i int) bool { return ids[i] == q.parent })
	i, refer := rule.Refer(w.cfg.Gossip.Self(), loads, matches, w.cfg.Env.Rand)
	if !refer {
		return "", false
	}
	return ids[i], true
}

func (w *Walk) onRefer(from protocol.PeerID, m *wire.Refer) {
	if _, neighbour := w.cfg.Gossip.Index(from); neighbour {
		w.serve(from, m.GetQuery(), protocol.Key(m.GetKey()), nil)
	}
}

func (w *Walk) serve(to protocol.PeerID, query uint64, key protocol.Key, track *wire.Track) {
	size, content, ok := w.cfg.Store.Read(key)
	if !ok {
		return
	}
	w.cfg.Gossip.Accessed()
	w.cfg.Gossip.OnPath()
	w.cfg.Env.Net.Send(to, &wire.Envelope{Body: &wire.Envelope_Hit{
		Hit: &wire.Hit{Query: query, Holder: w.contact(), Size: uint64(size), Content: content, Track: track},
	}})
}
