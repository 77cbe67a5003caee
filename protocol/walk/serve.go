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

// maxReads bounds the reads that wait for a slow disk. A requester that gets no
// Hit goes on without it.
const maxReads = 256

// answer serves a Claim, or refers it to a quieter neighbour that has the file
// too. Gossip may be out of date, so silence means serving it after all.
func (w *Walk) answer(q *query) {
	to, refer := w.chooseReferral(q)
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

func (w *Walk) chooseReferral(q *query) (protocol.PeerID, bool) {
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

// serve answers with a Hit, if the file is still here.
func (w *Walk) serve(to protocol.PeerID, query uint64, key protocol.Key, track *wire.Track) {
	w.read(key, func(size int64, content []byte) {
		w.cfg.Gossip.Accessed()
		w.cfg.Gossip.OnPath()
		w.cfg.Env.Net.Send(to, &wire.Envelope{Body: &wire.Envelope_Hit{
			Hit: &wire.Hit{Query: query, Holder: w.contact(), Size: uint64(size), Content: content, Track: track},
		}})
	})
}

// read calls done if the store has the file. Without a disk that happens at
// once, so the counts have changed by the next message.
func (w *Walk) read(key protocol.Key, done func(size int64, content []byte)) {
	var size int64
	var content []byte
	var held bool
	store := w.cfg.Store
	work := func() error {
		size, content, held = store.Read(key)
		return nil
	}
	finish := func(error) {
		w.reading--
		if held {
			done(size, content)
		}
	}
	if w.reading >= maxReads {
		return
	}
	w.reading++
	if w.cfg.Env.Disk == nil {
		finish(work())
	} else {
		w.cfg.Env.OnDisk(work, finish)
	}
}
