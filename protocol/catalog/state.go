package catalog

import (
	"bytes"
	"slices"

	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// stateKey is where the table keeps a [wire.Memory], beyond all entries.
const stateKey = ring.End

// savedState carries a peer's place, claims and neighbours across a restart.
type savedState struct {
	// saved is durable, and queued will be once the disk has caught up. Both are
	// nil if the table has none.
	saved, queued *wire.Memory

	// A peer that stops hands its spans over, and keeps claims to them: should all
	// peers stop in turn, the last may be the one that does not come back.
	stopping     bool
	claimsAtStop ring.Spans
}

// restoreState resumes the place that the table remembers.
func (c *Catalog) restoreState() error {
	raw, err := c.cfg.Table.Get(stateKey)
	if err != nil {
		return err
	}
	m := new(wire.Memory)
	damaged := raw != nil && (len(raw) == 0 || proto.Unmarshal(raw[1:], m) != nil)
	if raw == nil || damaged {
		if c.cfg.Returning || damaged {
			// As a newcomer it might found a second ring, and vouch for everything.
			c.hasMet = true
			c.ring.Resume(c.ring.Config().Position)
		}
		return nil
	}
	c.saved, c.queued = m, m
	c.claims = allFromWire(m.GetTitles())
	c.hasMet = !m.GetNeverMet()
	for _, id := range m.GetBackups() {
		c.addFormerNeighbour(protocol.PeerID(id))
	}
	for _, id := range m.GetForgotten() {
		c.forgotten = append(c.forgotten, protocol.PeerID(id))
	}
	if len(c.neighbours) == 0 && len(c.forgotten) >= minRingSize {
		// They may have formed a ring again, so this peer must not count as the whole one.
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
		// No other peer can have taken a put, so its claims are not out of date.
		c.resumedAlone = true
		c.confirm(c.claims...)
	}
	return nil
}

// claimable returns what would be this peer's claims if it restarted now.
func (c *Catalog) claimable() ring.Spans {
	return c.confirmed.With(c.backed()...).With(c.claims...).With(c.claimsAtStop...)
}

// hasState is false until the peer has been on the ring. One that has left keeps
// its state: were it to come back as a newcomer, it might found a second ring, and
// vouch for what it does not have.
func (c *Catalog) hasState() bool {
	_, inside := c.ring.Self()
	return inside || c.queued != nil
}

// saveState queues the peer's state for the disk, if it has changed.
func (c *Catalog) saveState() {
	if !c.hasState() || c.writeFault() != nil {
		return
	}
	if m := c.snapshot(); !sameState(m, c.queued) {
		c.queueState(m)
	}
}

// sameState is [proto.Equal] without its reflection. It runs at every step, and
// with that it was the dearest thing that an idle peer did.
func sameState(a, b *wire.Memory) bool {
	if a == nil || b == nil {
		return a == b
	}
	sameSpan := func(x, y *wire.Span) bool {
		return bytes.Equal(x.GetFrom(), y.GetFrom()) && bytes.Equal(x.GetTo(), y.GetTo())
	}
	samePlace := bytes.Equal(a.GetPosition(), b.GetPosition()) && a.GetVersion() == b.GetVersion()
	sameClaims := slices.EqualFunc(a.GetTitles(), b.GetTitles(), sameSpan)
	sameRoster := slices.EqualFunc(a.GetBackups(), b.GetBackups(), bytes.Equal) && a.GetNeverMet() == b.GetNeverMet()
	sameForgotten := slices.EqualFunc(a.GetForgotten(), b.GetForgotten(), bytes.Equal)
	return samePlace && sameClaims && sameRoster && sameForgotten
}

// whenSaved calls done once the peer's present state is durable, or with the
// reason why it is not. done may be called at once.
func (c *Catalog) whenSaved(done func(error)) {
	if err := c.writeFault(); err != nil {
		done(err)
		return
	}
	c.saveState()
	c.whenDurable(ring.Span{From: stateKey, To: stateKey + "\x00"}, done)
}

// whenStateHas is [Catalog.whenSaved] for a caller that needs only one fact to
// survive a crash. It does not wait if that is so already.
func (c *Catalog) whenStateHas(fact func(*wire.Memory) bool, done func(error)) {
	if fact(c.saved) && fact(c.queued) {
		done(nil)
		return
	}
	c.whenSaved(done)
}

// whenClaimSaved waits until this peer would claim a span after a crash. Before
// that, the peer from which it has the span must not drop its own claim, or a
// crash of all peers would leave the span with none.
func (c *Catalog) whenClaimSaved(span ring.Span, from protocol.PeerID, done func(error)) {
	c.whenStateHas(func(m *wire.Memory) bool { return claimsIn(m).Covers(span) && c.rosterHas(m, from) }, done)
}

// whenRosterSaved waits until this peer would ask after a neighbour following a
// crash. Otherwise it might restart as the whole ring, while the neighbour has
// gone on with what it was given.
func (c *Catalog) whenRosterSaved(id protocol.PeerID, done func(error)) {
	c.whenStateHas(func(m *wire.Memory) bool { return c.rosterHas(m, id) }, done)
}

func claimsIn(m *wire.Memory) ring.Spans { return allFromWire(m.GetTitles()) }

// rosterHas reports whether a state lists a peer, or has no need to.
func (c *Catalog) rosterHas(m *wire.Memory, id protocol.PeerID) bool {
	if n := c.neighbourOf(id); n == nil || !n.awaited() {
		return true
	}
	return slices.ContainsFunc(m.GetBackups(), func(listed []byte) bool { return string(listed) == string(id) })
}

// snapshot returns the state to save. On disk the claims are called titles, and the roster backups.
func (c *Catalog) snapshot() *wire.Memory {
	self, _ := c.ring.Self()
	m := &wire.Memory{Position: []byte(self.Position), Titles: allToWire(c.claimable()), Version: self.Version(), NeverMet: !c.hasMet}
	m.Forgotten = idsToWire(c.forgotten)
	for _, n := range c.neighbours {
		if n.awaited() {
			m.Backups = append(m.Backups, []byte(n.id))
		}
	}
	onlyNeighbourGone := len(m.GetBackups()) == 1 && len(c.absent()) == 1
	if onlyNeighbourGone && c.confirmed.Covers(ring.Span{To: ring.End}) {
		// That one cannot confirm anything without this peer, so a restart need not wait for it.
		m.Forgotten = append(m.Forgotten, m.GetBackups()...)
		m.Backups = nil
	}
	return m
}

func encodeState(m *wire.Memory) []byte {
	// The first byte keeps an empty message from reading as none. A Memory has no
	// text field, so it cannot fail to encode.
	raw, _ := proto.MarshalOptions{}.MarshalAppend([]byte{0}, m)
	return raw
}

// queueState ignores the queue's limit, since a batch has only the latest state.
func (c *Catalog) queueState(m *wire.Memory) {
	c.queued = m
	c.queue.write([]string{stateKey}, [][]byte{encodeState(m)}).state = m
}

// Close saves the peer's place. Its owner makes no call afterwards, and runs no
// timer. If there is a [protocol.Disk], the owner lets it finish its work.
func (c *Catalog) Close() {
	m := c.snapshot()
	if !c.hasState() || sameState(m, c.saved) {
		return
	}
	// The queue will not move on, so this write goes past it. If a batch that is
	// under way lands later, the table is as a crash would have left it.
	table, log, raw := c.cfg.Table, c.cfg.Log, encodeState(m)
	c.env.OnDisk(func() error {
		err := table.Write([]string{stateKey}, [][]byte{raw})
		if err != nil { // no completion will run to say so
			log.Warn("could not save this peer's place on the ring", "error", err)
		}
		return err
	}, func(error) {})
}
