package ring

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxContacts bounds the peers that are tried again in the hope of a merge.
	maxContacts = 16
	// A contact is tried after waits that double up to retrySteps, or one
	// retryShare-th of its age, and forgotten after contactLifetime.
	retrySteps      = 16
	retryShare      = 4
	contactLifetime = 24 * time.Hour
	// failedSteps is how long others' word cannot bring a failed peer back, which
	// gives them time to notice too.
	failedSteps = 5
)

// failures is what a peer knows of those that do not answer.
type failures struct {
	// suspects has the peers that are being pinged. The value turns false when one
	// is heard from, so a peer whose answers are only late is not dropped.
	suspects map[protocol.PeerID]bool
	contacts []contact // oldest first
	reunions int       // see [Ring.Reunions]
}

// contact is a peer that failed, or that has yet to be found on this ring.
type contact struct {
	id     protocol.PeerID
	since  time.Time
	born   uint64        // of the process that failed; 0 if none did
	barred bool          // others' word does not bring it back
	next   int           // the step of the next try
	wait   time.Duration // before that try
}

func (r *Ring) contactOf(id protocol.PeerID) *contact {
	for i := range r.contacts {
		if r.contacts[i].id == id {
			return &r.contacts[i]
		}
	}
	return nil
}

func (r *Ring) forgetContact(id protocol.PeerID) {
	if c := r.contactOf(id); c != nil {
		r.unbar(c)
		r.contacts = slices.DeleteFunc(r.contacts, func(c contact) bool { return c.id == id })
	}
}

func (r *Ring) addContact(id protocol.PeerID, born uint64) {
	r.forgetContact(id)
	if len(r.contacts) == maxContacts {
		r.forgetContact(r.contacts[0].id)
	}
	r.contacts = append(r.contacts, contact{id: id, since: r.now(), born: born, barred: born != 0, next: r.steps + 1, wait: r.cfg.Step})
}

// heard takes any message as a sign of life.
func (r *Ring) heard(from protocol.PeerID, m *wire.Ring) {
	if m.GetAnswer() && m.GetSender() == nil {
		r.remove(from)
		return
	}
	if m.GetSender() == nil && m.GetView() == nil {
		return
	}
	for s := range r.links {
		if r.links[s].id == from {
			r.links[s].heard = r.now()
		}
	}
	if r.suspects[from] {
		r.suspects[from] = false
	}
	if m.GetSender() == nil {
		return
	}
	if c := r.contactOf(from); c != nil && c.born != 0 {
		if c.born == m.GetSender().GetBorn() {
			r.reunions++
		}
		c.born = 0
		c.next, c.wait = r.steps, r.cfg.Step // it may be on a ring of its own by now
		r.unbar(c)
	}
	r.update(m.GetSender())
	if m.GetEarlier() == nil {
		r.warnOfEarlier(m.GetSender())
	}
}

// Suspect has a silent peer pinged, and dropped if it stays silent for two
// steps. Meanwhile routes avoid it.
func (r *Ring) Suspect(id protocol.PeerID) {
	if _, pinging := r.suspects[id]; pinging || id == r.env.Self {
		return
	}
	r.suspects[id] = true
	r.call(id, r.eightTimes, &wire.Ring{}, func(answer *wire.Ring) {
		silent := answer == nil && r.suspects[id]
		delete(r.suspects, id)
		if silent {
			r.Unreachable(id)
		}
	})
}

// Unreachable drops a peer at once, because the transport cannot reach it.
func (r *Ring) Unreachable(id protocol.PeerID) {
	for m := range r.known {
		if m.ID == id {
			r.addContact(id, max(1, m.wire.GetBorn()))
			break
		}
	}
	r.remove(id)
	r.calls.Fail(id)
}

// Failed reports whether this peer has just given up on another.
func (r *Ring) Failed(id protocol.PeerID) bool {
	c := r.contactOf(id)
	return c != nil && c.barred
}

// unbar has the neighbours' views copied afresh, since the contact was left out of them.
func (r *Ring) unbar(c *contact) {
	if c.barred {
		c.barred = false
		r.links[ahead].view, r.links[behind].view = nil, nil
	}
}

// Reunions counts the peers that were given up on and turned out to have been
// running all the while, so that both may have owned the same keys.
func (r *Ring) Reunions() int { return r.reunions }

// Meet tells this peer of another. From outside, it joins that peer's ring; from
// inside, it checks that the two are on one ring, and merges their rings if not.
func (r *Ring) Meet(id protocol.PeerID) {
	if id == r.env.Self || r.state == left {
		return
	}
	if r.contactOf(id) == nil {
		r.addContact(id, 0)
	}
	r.tryContact(id)
}

// meetConnectedIfAlone looks for other survivors once all known members have failed.
// They may be connected already, and then no new connection makes them meet.
func (r *Ring) meetConnectedIfAlone() {
	lostAll := len(r.sides[ahead]) == 0 && len(r.contacts) > 0
	if !lostAll || r.steps%calmSteps != 0 {
		return
	}
	connected := r.InTouch()
	for _, id := range connected[:min(len(connected), wire.MaxSide)] {
		if r.contactOf(id) == nil {
			r.Meet(id)
		}
	}
}

func (r *Ring) retryContacts() {
	r.contacts = slices.DeleteFunc(r.contacts, func(c contact) bool { return r.now().Sub(c.since) > contactLifetime })
	for i := range r.contacts {
		c := &r.contacts[i]
		age := int(r.now().Sub(c.since) / r.cfg.Step)
		if age >= failedSteps {
			r.unbar(c)
		}
		if c.next <= r.steps {
			if r.state != outside { // a newcomer can do nothing else, so it tries in every step
				longest := time.Duration(max(retrySteps, age/retryShare)) * r.cfg.Step
				c.wait = protocol.Backoff{First: r.cfg.Step, Max: longest}.Next(c.wait)
			}
			c.next = r.steps + int(c.wait/r.cfg.Step)
			r.tryContact(c.id)
		}
	}
}

// tryContact looks for this peer's own position, starting from another peer. On
// one ring the search ends here. Otherwise it ends at this peer's predecessor on
// the other ring, and their exchange of views zips the two rings together.
func (r *Ring) tryContact(id protocol.PeerID) {
	if r.state == outside {
		r.join(id)
		return
	}
	if r.state == aside {
		r.copyView(id)
		return
	}
	r.locateFrom(id, r.self.Position, func(owner Owner, found bool) {
		sharesPosition := owner.ID == r.links[ahead].id && owner.Position == r.self.Position
		switch {
		case !found:
		case owner.ID == r.env.Self && len(r.Successors()) == 0:
			// This peer has restarted before the ring missed it, so the ring still leads to it, and it knows nobody there.
			r.greet(id)
		case owner.ID == r.env.Self || sharesPosition:
			r.forgetContact(id)
		default:
			r.greet(owner.ID)
		}
	})
}
