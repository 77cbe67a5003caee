package copies

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxPartnerCalls bounds the checks on partners under way, and likewise the
	// exchanges with them.
	maxPartnerCalls = 64
	// fastestCheck keeps a tiny RepairAfter from flooding the partners.
	fastestCheck = 500 * time.Millisecond
	// A partner that is gone is still tried every slowestCheck until forgetAfter,
	// since only that joins the two sides of a healed partition.
	slowestCheck = 10 * time.Minute
	forgetAfter  = 30 * 24 * time.Hour
)

// partner is a peer that shares holdings with this one.
type partner struct {
	id     peer.ID
	shared set[*holding]
	untold set[*holding] // those of shared to exchange at once

	run, count uint64    // its latest stamp
	knowsParts bool      // by that stamp
	heard      uint64    // counts its messages
	awaySince  time.Time // zero while it answers
	gone       bool      // it has been away for longer than RepairAfter

	nextCheck         alarm
	checking, telling bool
}

func (p *partner) away() bool { return !p.awaySince.IsZero() }

// partnerQueue has the partners that wait for one of maxPartnerCalls.
type partnerQueue struct {
	set[*partner]
	open int
}

func (q *partnerQueue) mayStart() bool { return q.len() > 0 && q.open < maxPartnerCalls }

// partner returns the partner with an ID. A new one is checked on at once.
func (m *Machine) partner(id peer.ID) *partner {
	p := m.partners[id]
	if p == nil {
		p = &partner{id: id}
		p.nextCheck.ring = func() { m.checks.add(p) }
		m.partners[id] = p
		m.checks.add(p)
	}
	return p
}

// repairSlack is how late a repair may start. At most a third of it lies between
// two checks, and another is the timeout of one.
func (m *Machine) repairSlack() time.Duration {
	return max(10*time.Second, m.settings.RepairAfter/10)
}

// checkEvery is the time between two checks on a partner.
func (m *Machine) checkEvery() time.Duration {
	return min(m.repairSlack()/3, max(m.settings.RepairAfter/2, fastestCheck))
}

// Met says that a connection to a peer was made: a partner may be back, or a
// newcomer may take the copies that nobody could.
func (m *Machine) Met(id peer.ID) {
	if p := m.partners[id]; p != nil && p.away() {
		m.checks.add(p)
	}
	delete(m.rooms, id)
	m.hurryPostponed()
	m.wake()
}

// Unreachable says that a message to a peer could not be delivered, so that the
// requests to it need not wait for their timeouts.
func (m *Machine) Unreachable(id peer.ID) { m.calls.Fail(protocol.PeerID(id)) }

func (m *Machine) startChecks() {
	for m.checks.mayStart() {
		p := m.checks.takeOldest()
		switch {
		case p.checking, m.partners[p.id] != p:
		case p.shared.len() == 0 && !p.telling:
			delete(m.partners, p.id)
		default:
			m.check(p)
		}
	}
}

func (m *Machine) check(p *partner) {
	p.checking = true
	m.checks.open++
	m.ping(p.id, func() {
		p.checking = false
		m.checks.open--
		if p.nextCheck.at.IsZero() { // it rang while this check was under way
			m.setAlarm(&p.nextCheck, m.now().Add(m.checkEvery()))
		}
	})
}

// ping asks a peer for a sign of life and for its room, which goes into m.rooms.
// A partner that sends nothing meanwhile is away.
func (m *Machine) ping(id peer.ID, done func()) {
	began := m.now()
	p := m.partners[id]
	var heardBefore uint64
	if p != nil {
		heardBefore = p.heard
	}
	m.call(id, &wire.CopyRequest{}, m.promptWaits(), func(reply *wire.CopyReply) {
		if reply == nil {
			m.setRoom(id, nil)
		}
		if reply == nil && p != nil {
			wasAway := p.away()
			if p.heard == heardBefore {
				m.missed(p, began)
			}
			if !wasAway { // its other replies, which were given time for a slow disk, will not come either
				m.Unreachable(id)
			}
		}
		done()
	})
}

// missed notes that a partner gave no sign of life when it was asked at some time.
func (m *Machine) missed(p *partner, asked time.Time) {
	wasAway, wasGone := p.away(), p.gone
	if !wasAway {
		p.awaySince = asked
	}
	absence := asked.Sub(p.awaySince)
	p.gone = absence >= m.settings.RepairAfter

	next := m.now().Add(max(m.checkEvery(), min(absence/10, slowestCheck)))
	if deadline := p.awaySince.Add(m.settings.RepairAfter); !p.gone && deadline.Before(next) {
		next = deadline
	}
	m.setAlarm(&p.nextCheck, next)

	if p.gone && !wasGone {
		m.cfg.Log.Info("a holder has been away too long; its copies will be made again", "peer", p.id, "files", p.shared.len())
	}
	forgotten := p.gone && absence > forgetAfter
	changed := !wasAway || p.gone != wasGone
	if changed || forgotten {
		for _, h := range p.shared.list() {
			h.due = time.Time{}
			m.touch(h)
			if forgotten {
				m.removeHolder(h, p.id)
			}
		}
	}
}

// heardFrom notes a message from a partner, and reports whether it is the latest.
func (m *Machine) heardFrom(p *partner, stamp *wire.Stamp) bool {
	restarted := p.run != stamp.GetRun() && p.run != 0
	mayHaveLostDisk := p.away() || restarted
	p.heard++
	p.awaySince, p.gone = time.Time{}, false
	m.setAlarm(&p.nextCheck, m.now().Add(m.checkEvery()))
	if mayHaveLostDisk {
		for h := range p.shared.values() {
			h.other(p.id).state = unasked
			m.tell(p, h)
			m.touch(h)
		}
	}
	if p.run == stamp.GetRun() && stamp.GetCount() < p.count {
		return false
	}
	p.run, p.count, p.knowsParts = stamp.GetRun(), stamp.GetCount(), stamp.GetKnowsParts()
	return true
}

// tell has a holding exchanged with a partner that shares it.
func (m *Machine) tell(p *partner, h *holding) {
	p.untold.add(h)
	m.tells.add(p)
	m.wake()
}

// startTells leaves out the partners that are away: they are told everything when they are back.
func (m *Machine) startTells() {
	for m.tells.mayStart() {
		p := m.tells.takeOldest()
		idle := !p.telling && !p.away()
		if idle && p.untold.len() > 0 {
			m.tellBatch(p)
		}
	}
}

// tellBatch exchanges as many untold holdings as one message takes. The latest go
// first, so that a put does not wait behind all that a restart has left untold.
func (m *Machine) tellBatch(p *partner) {
	var batch []*holding
	for p.untold.len() > 0 && len(batch) < wire.MaxHoldings {
		batch = append(batch, p.untold.takeNewest())
	}
	p.telling = true
	m.tells.open++
	next := func() {
		p.telling = false
		m.tells.add(p)
	}
	m.exchange(p.id, &wire.CopyRequest{}, batch, func(reply *wire.CopyReply) {
		m.tells.open--
		if reply != nil {
			next()
			return
		}
		for _, h := range batch {
			if p.shared.has(h) {
				p.untold.add(h)
			}
		}
		m.after(fastestCheck, next) // it may answer checks, and refuse this at once every time
	})
}
