package catalog

import (
	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// Inventories says which entries their publishers have declared void, which is what
// lets tombstones go. A void entry is never listed, takes no new row, and is deleted
// by [Catalog.Sweep]. docs/internals/inventories.md has the reasoning.
type Inventories interface {
	Void(*wire.Entry) bool
	// Digest stands for all that this peer knows to be void. It is 0 if that is nothing.
	Digest() uint64
	// CaughtUp reports whether this peer knows all that another did with some digest.
	// If not, it sets about learning that.
	CaughtUp(with protocol.PeerID, digest uint64) bool
}

// noInventories keeps every tombstone.
type noInventories struct{}

func (noInventories) Void(*wire.Entry) bool                 { return false }
func (noInventories) Digest() uint64                        { return 0 }
func (noInventories) CaughtUp(protocol.PeerID, uint64) bool { return true }

// sweep is a pass over the table that deletes the void entries.
type sweep struct {
	sweeping   bool
	sweepAgain bool // more have become void since the pass began
}

// Sweep deletes the entries that have become void, a page at a time and at leisure:
// they are not listed meanwhile.
func (c *Catalog) Sweep() {
	if c.sweeping {
		c.sweepAgain = true
		return
	}
	c.sweeping = true
	c.env.Clock.After(0, func() { c.sweepFrom("") })
}

func (c *Catalog) sweepFrom(key string) {
	if c.stopping {
		return // the next start sweeps
	}
	// A failed write takes the deletions behind it back, so a pass waits for each.
	if !c.records.takesChanges() || c.writeFault() != nil {
		c.env.Clock.After(c.step, func() { c.sweepFrom(key) })
		return
	}
	page, _ := c.records.firstPage(ring.Span{From: key, To: ring.End})
	c.records.discardIf(page, func(value []byte) bool {
		e := c.records.decode(value)
		return e != nil && c.cfg.Inventories.Void(e)
	})
	c.whenDurable(page, func(err error) {
		switch {
		case err != nil:
			c.env.Clock.After(c.step, func() { c.sweepFrom(key) })
		case page.To != ring.End:
			c.env.Clock.After(c.beat/32, func() { c.sweepFrom(page.To) })
		default:
			again := c.sweepAgain
			c.sweep = sweep{}
			if again {
				c.Sweep()
			}
		}
	})
}

// answerSync is [Catalog.answer] for a Sync, whose sender goes by the entries that this peer has.
func (c *Catalog) answerSync(asked request, r *wire.Result) {
	m := &wire.Catalog{Call: asked.call, Inventories: c.cfg.Inventories.Digest(), Body: &wire.Catalog_Result{Result: r}}
	c.env.Net.Send(asked.from, c.wrap(m))
}

// behind reports whether the sender of a Sync, or of its answer, may have deleted
// tombstones on the word of an inventory that this peer lacks. This peer might then
// vouch for a record that those removed. So it takes the message only when it is repeated.
func (c *Catalog) behind(from protocol.PeerID, m *wire.Catalog) bool {
	return !c.cfg.Inventories.CaughtUp(from, m.GetInventories())
}
