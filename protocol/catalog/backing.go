package catalog

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// maxBackings bounds the owners that this peer backs.
const maxBackings = 32

// backing is a backup's side of one owner's spans. It has all the entries that
// the owner has there, so it confirms them itself if the owner's process ends.
//
// That holds only while the owner sends it every put. So a backing that the ring
// no longer explains is checked with the owner, and shrinks to what that answers.
type backing struct {
	owner protocol.PeerID
	born  uint64 // of the owner's process; a later one has only claims
	spans ring.Spans

	grown     int // counts additions, which an older answer must not undo
	checking  bool
	shrunk    bool // the owner has said that it may no longer have all the spans
	nextCheck time.Time
	orphaned  time.Time // when the owner was found gone; zero until then
}

// back notes that this peer has, durably, all that an owner has in a span. Its claims
// there stay until the owner has confirmed the span. That may still be arriving, and if
// the handover fails, the backing goes and might leave no claim anywhere.
func (c *Catalog) back(owner protocol.PeerID, born uint64, span ring.Span) {
	var found *backing
	for _, b := range c.backings {
		if !b.orphaned.IsZero() {
			// It has a new owner, so there is nothing to inherit.
			c.claims = c.claims.With(b.spans.Within(ring.Spans{span})...)
			b.spans = b.spans.Without(span)
		} else if b.owner == owner && b.born == born {
			found = b
		}
	}
	if found == nil && len(c.backings) < maxBackings {
		found = &backing{owner: owner, born: born}
		c.backings = append(c.backings, found)
	}
	if found != nil && len(found.spans) < wire.MaxTitles {
		found.spans = found.spans.With(span)
		found.grown++
	}
}

func (c *Catalog) checkBackings() {
	for _, b := range c.backings {
		i := slices.IndexFunc(c.ring.Successors(), func(m ring.Member) bool { return m.ID == b.owner })
		restarted := i >= 0 && c.ring.Successors()[i].Born() > b.born
		if restarted || c.ring.Failed(b.owner) {
			c.orphan(b)
		}
		if !b.orphaned.IsZero() {
			c.inherit(b)
		} else if b.shrunk || !c.explains(i, b) {
			c.check(b)
		}
	}
	c.backings = slices.DeleteFunc(c.backings, func(b *backing) bool { return len(b.spans) == 0 })
}

// explains reports whether the ring calls for a backing of its i-th successor.
// An earlier born proves no restart, since the view may be old, so it needs a check.
func (c *Catalog) explains(i int, b *backing) bool {
	nearEnough := 0 <= i && i < c.cfg.Holders-1
	if !nearEnough || c.ring.Successors()[i].Born() != b.born {
		return false
	}
	ownersRange := c.ring.Reach(i + 2).Without(c.ring.Reach(i + 1)...)
	return len(b.spans.Without(ownersRange...)) == 0
}

// backed returns the spans that this peer backs.
func (c *Catalog) backed() (spans ring.Spans) {
	for _, b := range c.backings {
		spans = spans.With(b.spans...)
	}
	return spans
}

func (c *Catalog) orphan(b *backing) {
	if b.orphaned.IsZero() {
		b.orphaned = c.now()
		c.reconcileSoon()
		c.env.Clock.After(c.step, c.reconcileSoon)
	}
}

// inherit confirms the spans that this peer now owns. It takes the others after a
// step, to pass them on, unless their new owner has shown that it has them.
func (c *Catalog) inherit(b *backing) {
	taken := b.spans
	if c.now().Sub(b.orphaned) < c.step {
		taken = taken.Within(c.ring.Owned())
	}
	if len(taken) > 0 {
		b.spans = b.spans.Without(taken...)
		c.confirm(taken...)
	}
}

func check() *wire.Catalog { return &wire.Catalog{Body: &wire.Catalog_Check{Check: &wire.Check{}}} }

// check asks an owner about a backing that the ring no longer explains.
func (c *Catalog) check(b *backing) {
	if b.checking || c.now().Before(b.nextCheck) {
		return
	}
	b.checking, b.nextCheck = true, c.now().Add(c.beat)
	b.shrunk = false
	grown := b.grown
	c.call(b.owner, slices.Repeat([]time.Duration{c.beat}, 8), check(), func(r *wire.Result) {
		b.checking = false
		switch {
		case r == nil || r.GetBorn() != b.born:
			c.orphan(b)
		case b.grown == grown && succeeded(r):
			b.spans = b.spans.Within(allFromWire(r.GetTitles()))
		}
	})
}

// tellBackupsShrunk has the backups check their backings, once a span has a new owner.
// One that gets no more of its puts would otherwise learn that only from the ring,
// seconds later, and would vouch for the span if a partition came first. Of a span
// whose handover has failed, the ring tells it nothing at all.
func (c *Catalog) tellBackupsShrunk() {
	notice := c.wrap(check()) // with no call number, it asks for no answer
	for _, b := range c.backups {
		c.env.Net.Send(b.id, notice)
	}
}

func (c *Catalog) handleShrunk(owner protocol.PeerID) {
	for _, b := range c.backings {
		if b.owner == owner {
			b.shrunk = true
			c.reconcileSoon()
		}
	}
}

// serveCheck releases a former backup only when the present ones have everything.
func (c *Catalog) serveCheck(from protocol.PeerID) *wire.Result {
	spans := c.confirmed.With(c.arriving...)
	c.chooseBackups()
	if c.backupOf(from) == nil {
		safe := spans.Within(c.ring.Owned())
		for _, b := range c.backups {
			safe = safe.Within(b.has)
		}
		spans = spans.Without(safe...)
	}
	if len(spans) > wire.MaxTitles {
		return &wire.Result{Status: wire.Status_STATUS_BUSY, Born: c.born()}
	}
	return &wire.Result{Status: wire.Status_STATUS_DONE, Born: c.born(), Titles: allToWire(spans)}
}
