package catalog

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// stateKey is where the table keeps a [wire.Memory], beyond all entries.
const stateKey = ring.End

// memory carries a peer's place, titles and neighbours across a restart.
type savedState struct {
	saved *wire.Memory // what the table has; nil if nothing

	// A peer that stops hands its titles over, and keeps claims to them: should all
	// peers stop in turn, the last may be the one that does not come back.
	stopping     bool
	claimsAtStop ring.Spans
}

// recall resumes the place that the table remembers.
func (c *Catalog) restoreState() error {
	raw, err := c.cfg.Table.Get(stateKey)
	if err != nil {
		return err
	}
	m := new(wire.Memory)
	damaged := raw != nil && (len(raw) == 0 || proto.Unmarshal(raw[1:], m) != nil)
	if raw == nil || damaged {
		if c.cfg.Returning || damaged {
			// As a newcomer it might found a second ring, and take the title to everything.
			c.hasMet = true
			c.ring.Resume(c.ring.Config().Position)
		}
		return nil
	}
	c.saved, c.claims, c.hasMet = m, allFromWire(m.GetTitles()), !m.GetNeverMet()
	for _, id := range m.GetBackups() {
		c.addFormerNeighbour(protocol.PeerID(id))
	}
	for _, id := range m.GetForgotten() {
		c.forgotten = append(c.forgotten, protocol.PeerID(id))
	}
	if len(c.neighbours) == 0 && len(c.forgotten) >= minRingSize {
		for _, id := range c.forgotten {
			c.addFormerNeighbour(id)
		}
		for _, n := range c.neighbours {
			n.excused = true
		}
	}
	c.ring.Outlive(m.GetVersion())
	c.ring.Resume(string(m.GetPosition()))
	for _, n := range c.neighbours[:min(len(c.neighbours), c.cfg.Holders)] {
		c.ring.Meet(n.id)
	}
	olderThanNetwork := m.GetNeverMet() && c.cfg.Returning
	if len(c.neighbours) == 0 && !olderThanNetwork {
		c.resumedAlone = true
		c.confirm(c.claims...)
	}
	return nil
}

// claimable returns what would be this peer's claims if it restarted now.
func (c *Catalog) claimable() ring.Spans {
	return c.confirmed.With(c.backed()...).With(c.claims...).With(c.claimsAtStop...)
}

// remember saves the peer's place if it has changed. A peer that has left keeps
// its place too: were it to come back as a newcomer, it might found a second
// ring, and vouch for what it does not have.
func (c *Catalog) saveState() {
	if _, inside := c.ring.Self(); !inside && c.saved == nil {
		return
	}
	if m := c.snapshot(); !proto.Equal(m, c.saved) && c.writeErr == nil {
		c.save(m)
	}
}

func (c *Catalog) snapshot() *wire.Memory {
	self, _ := c.ring.Self()
	m := &wire.Memory{Position: []byte(self.Position), Titles: allToWire(c.claimable()), Version: self.Version(), NeverMet: !c.hasMet}
	m.Forgotten = idsToWire(c.forgotten)
	for _, n := range c.neighbours {
		if n.awaited() {
			m.Backups = append(m.Backups, []byte(n.id))
		}
	}
	if len(m.GetBackups()) == 1 && len(c.absent()) == 1 && c.confirmed.Covers(ring.Span{To: ring.End}) {
		// Its only neighbour has gone, and cannot recover a title without it.
		m.Backups, m.Forgotten = nil, append(m.Forgotten, m.GetBackups()...)
	}
	return m
}

func (c *Catalog) savedRosterHas(id protocol.PeerID) bool {
	return slices.ContainsFunc(c.saved.GetBackups(), func(saved []byte) bool { return string(saved) == string(id) })
}

// save also shows whether the table can be written.
func (c *Catalog) save(m *wire.Memory) {
	raw, err := proto.MarshalOptions{}.MarshalAppend([]byte{0}, m) // the byte keeps an empty message from reading as none
	if err == nil {
		err = c.cfg.Table.Write([]string{stateKey}, [][]byte{raw})
	}
	if err != nil {
		c.warn("could not remember this peer's place on the ring", err)
		c.writeFailed(err)
		return
	}
	c.saved, c.writeErr = m, nil
}

// Close saves the peer's place. Its owner makes no call afterwards, and runs no timer.
func (c *Catalog) Close() {
	c.writeErr = nil // it is the last chance
	c.saveState()
}
