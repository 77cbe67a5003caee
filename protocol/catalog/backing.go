package catalog

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// maxBackings bounds the peers whose titles this one backs.
const maxBackings = 32

// backing is a backup's claim: it has all the entries that a title's holder has
// in these spans, and takes the title if that process ends.
type backing struct {
	holder protocol.PeerID
	born   uint64
	spans  ring.Spans

	grown     int // counts additions, which an older answer must not undo
	checking  bool
	nextCheck time.Time
	orphaned  time.Time // when the holder was found gone
}

// back notes that this peer has all that a holder has in a span.
func (c *Catalog) back(holder protocol.PeerID, born uint64, span ring.Span) {
	c.claims = c.claims.Without(span)
	var found *backing
	for _, b := range c.backings {
		if !b.orphaned.IsZero() {
			b.spans = b.spans.Without(span)
		} else if b.holder == holder && b.born == born {
			found = b
		}
	}
	if found == nil && len(c.backings) < maxBackings {
		found = &backing{holder: holder, born: born}
		c.backings = append(c.backings, found)
	}
	if found != nil && len(found.spans) < wire.MaxTitles {
		found.spans = found.spans.With(span)
		found.grown++
	}
}

func (c *Catalog) checkBackings() {
	for _, b := range c.backings {
		i := slices.IndexFunc(c.ring.Successors(), func(m ring.Member) bool { return m.ID == b.holder })
		if c.ring.Failed(b.holder) || i >= 0 && c.ring.Successors()[i].Born() > b.born {
			c.orphan(b)
		}
		if !b.orphaned.IsZero() {
			c.inherit(b)
		} else if !c.explains(i, b) {
			c.check(b)
		}
	}
	c.backings = slices.DeleteFunc(c.backings, func(b *backing) bool { return len(b.spans) == 0 })
}

// explains reports whether the ring calls for a backing of its i-th successor.
// An earlier born proves no restart, since the view may be old, so it needs a check.
func (c *Catalog) explains(i int, b *backing) bool {
	if i < 0 || i >= c.cfg.Holders-1 || c.ring.Successors()[i].Born() != b.born {
		return false
	}
	holdersRange := c.ring.Reach(i + 2).Without(c.ring.Reach(i + 1)...)
	return len(b.spans.Without(holdersRange...)) == 0
}

// backed returns the titles that this peer backs.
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

// inherit takes the titles that this peer now owns. It takes the others after a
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

// check asks a holder about a backing that the ring no longer explains.
func (c *Catalog) check(b *backing) {
	if b.checking || c.now().Before(b.nextCheck) {
		return
	}
	b.checking, b.nextCheck = true, c.now().Add(c.beat)
	grown := b.grown
	c.call(b.holder, slices.Repeat([]time.Duration{c.beat}, 8), check(), func(r *wire.Result) {
		switch b.checking = false; {
		case r == nil || r.GetBorn() != b.born:
			c.orphan(b)
		case b.grown == grown && succeeded(r):
			b.spans = b.spans.Within(allFromWire(r.GetTitles()))
		}
	})
}

// serveCheck releases a former backup only when the present ones have everything.
func (c *Catalog) serveCheck(from protocol.PeerID) *wire.Result {
	titles := c.confirmed.With(c.arriving...)
	if c.chooseBackups(); c.backupOf(from) == nil {
		safe := titles.Within(c.ring.Owned())
		for _, b := range c.backups {
			safe = safe.Within(b.has)
		}
		titles = titles.Without(safe...)
	}
	if len(titles) > wire.MaxTitles {
		return &wire.Result{Status: wire.Status_STATUS_BUSY, Born: c.born()}
	}
	return &wire.Result{Status: wire.Status_STATUS_DONE, Born: c.born(), Titles: allToWire(titles)}
}
