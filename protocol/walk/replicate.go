package walk

import (
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// maxOffersPerSecond bounds how fast other peers can push replicas here.
const maxOffersPerSecond = 256

// replicate applies this peer's policy to a file that passes through it.
func (w *Walk) replicate(file File) (decision wire.Decision, to protocol.PeerID) {
	if w.cfg.Store.Holds(file.Key) {
		return wire.Decision_DECISION_HELD, ""
	}
	ids, loads := w.cfg.Gossip.Neighbours()
	place, i := w.cfg.Settings.Replication.Place(w.cfg.Gossip.Self(), loads, w.cfg.Env.Rand)
	switch {
	case place == policy.Nowhere:
		return wire.Decision_DECISION_DECLINED, ""
	case place == policy.AtNeighbour:
		w.offer(ids[i], file, nil)
		return wire.Decision_DECISION_PASSED, ids[i]
	case place == policy.Anywhere && w.cfg.Sample != nil:
		return wire.Decision_DECISION_PASSED, w.offerAnywhere(file)
	}
	return w.keep(file), ""
}

// offerAnywhere offers a file to a peer drawn from the whole network, and returns
// that peer if the draw took no time.
func (w *Walk) offerAnywhere(file File) (drawn protocol.PeerID) {
	w.cfg.Sample(func(id protocol.PeerID) {
		drawn = id
		if id == w.cfg.Env.Self {
			w.consider(file)
		} else {
			w.offer(id, file, nil)
		}
	})
	return drawn
}

func (w *Walk) keep(file File) wire.Decision {
	if !w.cfg.Store.Keep(file) {
		return wire.Decision_DECISION_NO_ROOM
	}
	w.cfg.Gossip.Accessed()
	return wire.Decision_DECISION_KEPT
}

func (w *Walk) offer(to protocol.PeerID, file File, track *wire.Track) {
	m := &wire.Offer{
		Key: []byte(file.Key), Size: uint64(file.Size), Content: file.Content, Track: track,
		Holder: &wire.Contact{Id: []byte(file.Holder.ID), Addrs: file.Holder.Addrs},
	}
	for _, id := range file.Holder.Via {
		m.Via = append(m.Via, []byte(id))
	}
	w.relay(to, &wire.Envelope{Body: &wire.Envelope_Offer{Offer: m}})
}

func (w *Walk) onOffer(from protocol.PeerID, m *wire.Offer) {
	if len(m.GetVia()) >= wire.MaxTTL || !w.offers.take(w.cfg.Env.Clock.Now()) {
		return
	}
	file := File{Key: protocol.Key(m.GetKey()), Size: int64(m.GetSize()), Content: m.GetContent(), Holder: holderOf(m.GetHolder())}
	file.Holder.Via = []protocol.PeerID{from}
	for _, raw := range m.GetVia() {
		if id := protocol.PeerID(raw); id == w.cfg.Env.Self {
			file.Holder.Via = nil // this peer is on the path itself: cut the loop
		} else {
			file.Holder.Via = append(file.Holder.Via, id)
		}
	}
	if track := m.GetTrack(); track != nil {
		w.onDetour(from, file, track)
	} else {
		w.consider(file)
	}
}

// consider decides on an offered replica. It is never passed on again.
func (w *Walk) consider(file File) {
	_, loads := w.cfg.Gossip.Neighbours()
	switch {
	case w.cfg.Store.Holds(file.Key):
		w.decided(file.Key, wire.Decision_DECISION_HELD)
	case w.cfg.Settings.Replication.Accept(w.cfg.Gossip.Self(), loads, w.cfg.Env.Rand):
		w.decided(file.Key, w.keep(file))
	default:
		w.decided(file.Key, wire.Decision_DECISION_DECLINED)
	}
}

func (w *Walk) decided(key protocol.Key, decision wire.Decision) {
	if w.cfg.Decided != nil {
		w.cfg.Decided(key, decision)
	}
}

// allowance counts the offers of the current second.
type allowance struct {
	since time.Time
	taken int
}

func (a *allowance) take(now time.Time) bool {
	if now.Sub(a.since) >= time.Second {
		*a = allowance{since: now}
	}
	a.taken++
	return a.taken <= maxOffersPerSecond
}
