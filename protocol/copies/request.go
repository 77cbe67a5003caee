package copies

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// longestPromptWait bounds the wait for a reply that needs no disk.
	longestPromptWait = 15 * time.Second
	// checkSlowReplyAfter is when a partner whose reply has not come is checked on,
	// to tell a slow disk from a dead peer.
	checkSlowReplyAfter = time.Second
)

// diskWaits lie between the repeats of a request whose reply waits for the other
// peer's disk. They end early if that peer turns out to be away.
var diskWaits = []time.Duration{2 * time.Second, 4 * time.Second, 8 * time.Second, 16 * time.Second, 30 * time.Second}

// promptWaits are those for a reply that needs no disk. With three tries, a lost
// message does not make a peer look away.
func (m *Machine) promptWaits() []time.Duration {
	each := min(m.repairSlack()/3, longestPromptWait) / 3
	return []time.Duration{each, each, each}
}

func (m *Machine) stamp() *wire.Stamp {
	m.count++
	return &wire.Stamp{Run: m.run, Count: m.count, KnowsParts: true}
}

// call sends a request and takes in the reply, which is nil if no valid one came.
func (m *Machine) call(to peer.ID, request *wire.CopyRequest, waits []time.Duration, done func(*wire.CopyReply)) {
	request.Stamp = m.stamp()
	build := func(number uint64) *wire.Envelope {
		return envelope(&wire.Copies{Call: number, Body: &wire.Copies_Request{Request: request}})
	}
	m.calls.Go(protocol.PeerID(to), waits, build, func(reply *wire.CopyReply) {
		m.resume(func() {
			if reply == nil || m.hear(to, reply.GetStamp(), reply.GetHoldings(), inReply) != nil {
				done(nil)
				return
			}
			m.setRoom(to, reply)
			done(reply)
		})
	})
}

func envelope(message *wire.Copies) *wire.Envelope {
	return &wire.Envelope{Body: &wire.Envelope_Copies{Copies: message}}
}

// exchange sends a request with some holdings, and takes in the peer's. They are
// described only once their names are read, so that the stamp dates what they say.
func (m *Machine) exchange(to peer.ID, request *wire.CopyRequest, holdings []*holding, done func(*wire.CopyReply)) {
	m.mergeNames(holdings, nil, func(names [][]*wire.Record) {
		for _, h := range holdings {
			request.Holdings = append(request.Holdings, m.describe(h))
		}
		m.attachNames(to, request.GetHoldings(), names, nil)
		ended := false
		m.after(checkSlowReplyAfter, func() {
			if !ended {
				m.suspect(to)
			}
		})
		m.call(to, request, diskWaits, func(reply *wire.CopyReply) {
			ended = true
			if reply == nil {
				m.suspect(to)
				done(nil)
				return
			}
			for i, h := range holdings {
				m.endPartnership(h, to, request.GetHoldings()[i])
			}
			m.keepNames(reply.GetHoldings(), func() { done(reply) })
		})
	})
}

// suspect has a peer checked on now, if it is a partner that is thought to answer.
func (m *Machine) suspect(id peer.ID) {
	if p := m.partners[id]; p != nil && !p.away() {
		m.checks.add(p)
	}
}

// endPartnership takes a peer off a holding's list if it has just acknowledged the
// last that there is to tell: that this peer holds nothing.
func (m *Machine) endPartnership(h *holding, id peer.ID, told *wire.Holding) {
	other := h.other(id)
	if other == nil || m.follows(h) {
		return
	}
	toldAll := told.GetState() == none && told.GetManifest().GetSequence() == h.sequence()
	if toldAll && !other.untold.has(h) {
		m.removeHolder(h, id)
	}
}
