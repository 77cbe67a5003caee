package ring

import (
	"slices"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// StepAside takes this peer off the ring until [Ring.Rejoin]; its predecessor gets
// its range. To the members that is a leave. The peer itself keeps track of some
// of them, as its successors and predecessors, so it can still locate any key.
func (r *Ring) StepAside() {
	if r.state != inside {
		return
	}
	r.Leave()
	r.state = aside
}

// Rejoin puts a peer that has stepped aside back at its position. The members
// take it for a new process, as after a restart.
func (r *Ring) Rejoin() {
	if r.state != aside {
		return
	}
	others := r.InTouch()
	for _, m := range r.Known() {
		r.remove(m.ID) // they need not be its neighbours
	}
	r.state, r.counted = inside, neverCounted // boundaries may have moved without it
	r.Outlive(r.self.Version())
	for _, id := range others[:min(len(others), wire.MaxSide)] {
		r.Meet(id)
	}
}

// InTouch lists the known members, and then the other connected peers.
func (r *Ring) InTouch() (ids []protocol.PeerID) {
	for _, m := range r.Known() {
		ids = append(ids, m.ID)
	}
	if r.cfg.Connected == nil {
		return ids
	}
	for _, id := range r.cfg.Connected() {
		if !r.Knows(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// keepInTouch is a step's upkeep of a peer that has stepped aside, which no member
// tells of changes. It asks the members in turn, or anyone if it knows none.
func (r *Ring) keepInTouch() {
	if members := r.sides[ahead]; len(members) > 0 {
		r.copyView(members[r.steps%len(members)].ID)
		return
	}
	others := r.InTouch()
	for _, id := range others[:min(len(others), maxContacts)] {
		r.copyView(id)
	}
}

// copyView replaces the known members with a peer and those that it knows.
func (r *Ring) copyView(id protocol.PeerID) {
	r.call(id, r.thrice, survey(false), func(answer *wire.Ring) {
		if answer == nil && r.Knows(id) {
			r.Suspect(id)
		}
		if answer.GetSender() == nil || r.state != aside {
			return
		}
		r.forgetContact(id)
		members := []Member{r.member(answer.GetSender())}
		for _, w := range answer.GetSurvey().GetMembers() {
			m := r.member(w)
			usable := m.ID != r.env.Self && !r.Failed(m.ID) && indexOf(members, m.ID) < 0
			if usable && len(members) < wire.MaxSide {
				members = append(members, m)
			}
		}
		r.sides, r.fingers = [2][]Member{members, slices.Clone(members)}, nil
		r.sortSides()
		r.changed(false)
	})
}
