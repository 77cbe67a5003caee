package ring

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

const (
	// A newcomer times the members that its nearest few so far know, until it
	// has followed those few, has timed maxTimed, or has one within nearEnough.
	// Each costs a connection, so on one LAN the first member is taken.
	nearestFew = 4
	maxTimed   = 200
	nearEnough = 2 * time.Millisecond
	// foundAfterSteps is how long peers that know only each other wait for a ring.
	foundAfterSteps = 2
)

// joining is a newcomer's search for the member nearest to it.
type joining struct {
	busy    bool // a search is under way, and other contacts start none
	tried   map[protocol.PeerID]bool
	timed   []candidate // nearest first
	waiting int         // the step since which it has met only newcomers, or 0
	yields  int         // the last step in which one of them had a lower ID
}

type candidate struct {
	Member
	rtt      time.Duration
	knows    []*wire.Member
	followed bool
}

func survey(count bool) *wire.Ring {
	return &wire.Ring{Body: &wire.Ring_Survey{Survey: &wire.Survey{Count: count}}}
}

func (r *Ring) join(through protocol.PeerID) {
	if r.joining == nil {
		r.joining = &joining{}
	}
	j := r.joining
	r.call(through, r.thrice, &wire.Ring{}, func(answer *wire.Ring) {
		superseded := r.joining != j || j.busy
		switch {
		case answer == nil || superseded:
		case answer.GetSender() == nil && len(answer.GetSurvey().GetMembers()) > 0:
			// There is a ring, so this peer must not found another.
			members := answer.GetSurvey().GetMembers()
			if id := r.member(members[r.env.Rand.IntN(len(members))]).ID; id != r.env.Self {
				r.addContact(id, 0)
			}
		case answer.GetSender() == nil:
			r.metNewcomer(through)
		case r.cfg.Position != "":
			r.Resume(r.cfg.Position)
			r.tryContact(through)
		default:
			*j = joining{busy: true, tried: map[protocol.PeerID]bool{through: true}}
			r.timeAll(j, []protocol.PeerID{through})
		}
	})
}

// metNewcomer founds the ring if every peer was told to join another. The one
// with the lowest ID does; should several, their rings merge.
func (r *Ring) metNewcomer(id protocol.PeerID) {
	j, now := r.joining, r.steps+1
	j.waiting = cmp.Or(j.waiting, now)
	if id < r.env.Self {
		j.yields = now
	}
	if now-max(j.waiting, j.yields) >= foundAfterSteps {
		r.Found()
	}
}

// timeAll measures the round trip to some members. The first exchange may have
// to make a connection, so the second counts, unless the transport knows better.
func (r *Ring) timeAll(j *joining, ids []protocol.PeerID) {
	waits := r.once
	if len(j.timed) == 0 {
		waits = r.thrice
	}
	call.Each(len(ids), len(ids), func(i int, next func()) {
		r.call(ids[i], waits, survey(false), func(first *wire.Ring) {
			if first.GetSurvey() == nil {
				next()
				return
			}
			sent := r.now()
			r.call(ids[i], waits, &wire.Ring{}, func(second *wire.Ring) {
				if second.GetSender() != nil {
					rtt := cmp.Or(r.env.Net.RTT(ids[i]), r.now().Sub(sent))
					j.timed = append(j.timed, candidate{Member: r.member(second.GetSender()), rtt: rtt, knows: first.GetSurvey().GetMembers()})
				}
				next()
			})
		})
	}, func() { r.descend(j) })
}

// descend follows the nearest member that has not been followed, or joins beside the nearest.
func (r *Ring) descend(j *joining) {
	if r.joining != j || len(j.timed) == 0 {
		j.busy = false
		return
	}
	slices.SortStableFunc(j.timed, func(a, b candidate) int { return cmp.Compare(a.rtt, b.rtt) })
	mayFindNearer := !r.cfg.JoinAnywhere && j.timed[0].rtt > nearEnough
	for i := range j.timed[:min(len(j.timed), nearestFew)] {
		if c := &j.timed[i]; mayFindNearer && !c.followed {
			r.follow(j, c)
			return
		}
	}
	r.joinBeside(j, j.timed[0].ID)
}

// follow times the members that a candidate knows.
func (r *Ring) follow(j *joining, c *candidate) {
	c.followed = true
	var ids []protocol.PeerID
	for _, w := range c.knows {
		id := r.member(w).ID
		isNew := !j.tried[id] && id != r.env.Self
		if isNew && len(j.tried) < maxTimed {
			j.tried[id] = true
			ids = append(ids, id)
		}
	}
	r.timeAll(j, ids)
}

// joinBeside asks a member for a join position, which the wire calls a Seat, and takes it.
func (r *Ring) joinBeside(j *joining, host protocol.PeerID) {
	r.call(host, r.thrice, &wire.Ring{Body: &wire.Ring_Seat{Seat: &wire.Seat{}}}, func(answer *wire.Ring) {
		j.busy = false
		if answer.GetSeat() == nil || r.joining != j {
			return
		}
		r.Resume(string(answer.GetSeat().GetPosition()))
		r.addContact(host, 0) // in case the greeting is lost
		r.greet(host)
		for _, c := range j.timed[:min(len(j.timed), wire.MaxNear/2)] {
			r.addNear(c.wire)
			r.call(c.ID, r.once, &wire.Ring{Body: &wire.Ring_Near{Near: &wire.Near{}}}, func(*wire.Ring) {})
		}
	})
}

// addNear notes a member that is close on the network. Those who are close on
// the ring are too few to lead a newcomer to its nearest peer. The oldest stay,
// since they date from a sparser ring and reach farther.
func (r *Ring) addNear(w *wire.Member) {
	isNew := w != nil && indexOf(r.near, protocol.PeerID(w.GetId())) < 0
	if isNew && len(r.near) < wire.MaxNear {
		r.near = append(r.near, r.member(w))
	}
}

// offerPosition offers the upper half of this peer's records, or of its keys if it
// has too few records. Newcomers that ask at once get different positions.
func (r *Ring) offerPosition() *wire.Ring_Seat {
	position := r.shorten(policy.Midpoint(r.self.Position, r.end()))
	if r.records != nil {
		if load, _ := r.records.Load(); load >= 2 {
			if key, found := r.records.KeyAt(load/2 - 1); found {
				position = key
			}
		}
	}
	position = justAfter(position, r.env.Rand.Uint32())
	if !validPosition(position) || !r.Owns(position) {
		position = r.self.Position
	}
	return &wire.Ring_Seat{Seat: &wire.Seat{Position: []byte(position)}}
}

// shorten drops the end of a key in this peer's range, as far as that hardly moves
// it. Otherwise positions would grow with every newcomer.
func (r *Ring) shorten(key string) string {
	for n := 1; n < len(key); n++ {
		if key[:n] != r.self.Position && r.Owns(key[:n]) {
			return key[:n+1]
		}
	}
	return key
}

// justAfter returns a position between key and the next key. Positions after one
// key are in the order of their serials.
func justAfter(key string, serial uint32) string {
	return string(binary.BigEndian.AppendUint32([]byte(key+"\x00"), serial))
}

func validPosition(position string) bool { return len(position) <= wire.MaxKeyBytes && position < End }
