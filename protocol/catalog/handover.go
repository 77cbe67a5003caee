package catalog

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// maxHandovers bounds the pages that a peer is handing over at once.
const maxHandovers = 16

// handover moves what a peer should not have to the peers that should.
//
// The order keeps every entry on three peers and every title with at most one
// that serves it: the giver stops serving, the owner stores the entries, its
// backups do, the owner takes the title, and only then does the giver let go.
type handover struct {
	moving   ring.Spans // the pages under way
	pages    int
	offered  ring.Spans  // titles that the receiver may have taken already
	arriving []ring.Span // titles that this peer takes once its backups have the entries
	retryAt  time.Time

	leaving bool
	left    func()
	given   ring.Spans // by a leaving peer, which deletes nothing
}

// Leave takes this peer off the ring and hands over all that it has. It calls
// done when other peers have that, or none is left to take it.
// The table keeps its entries, which spares a peer that returns the copying.
func (c *Catalog) Leave(done func()) {
	c.remember()
	c.left, c.leaving = done, true
	c.ring.Leave()
}

// kept returns the keys whose entries belong on this peer.
func (c *Catalog) kept() ring.Spans {
	kept := slices.Concat(c.held, c.arriving)
	if !c.leaving {
		kept = append(kept, c.dormant...)
	}
	for _, b := range c.backings {
		kept = append(kept, b.spans...)
	}
	return c.ring.Reach(c.cfg.Holders).With(kept...)
}

// handOver starts on the titles outside this peer's range, and then on the
// entries that it has no reason to keep.
func (c *Catalog) handOver() {
	alone := len(c.ring.Successors()) == 0
	if done := c.left; done != nil && (alone || c.gaveAll()) {
		c.left = nil
		c.remember()
		done()
	}
	if alone || c.now().Before(c.retryAt) {
		return
	}
	titles := c.held.Without(c.ring.Owned()...)
	c.startPages(titles, true)
	if len(titles) == 0 && c.shelf.rows > 0 {
		c.startPages(ring.Everything().Without(c.kept().With(c.given...)...), false)
	}
}

func (c *Catalog) gaveAll() bool {
	hasRows := func(span ring.Span) bool { return c.shelf.summarise(span).rows > 0 }
	return len(c.held) == 0 && !slices.ContainsFunc(ring.Everything().Without(c.given...), hasRows)
}

func (c *Catalog) startPages(spans ring.Spans, title bool) {
	for _, span := range spans.Without(c.moving...) {
		if !title && c.shelf.summarise(span).rows == 0 {
			continue
		}
		for !span.Empty() && c.pages < maxHandovers {
			if !title { // only where there are entries
				first := span.To
				c.shelf.scan(span, func(key string, _ []byte) bool {
					first = key
					return false
				})
				if span.From = first; span.Empty() {
					break
				}
			}
			page, _ := c.shelf.firstPage(span)
			span.From = page.To
			c.pages, c.moving = c.pages+1, c.moving.With(page)
			c.handPage(page, title, true, func(ok bool) { c.endPage(page, ok) })
		}
	}
}

func (c *Catalog) endPage(page ring.Span, ok bool) {
	if c.pages, c.moving = c.pages-1, c.moving.Without(page); ok {
		c.tendSoon()
	} else if !c.now().Before(c.retryAt) {
		c.retryAt = c.now().Add(c.beat)
		c.env.Clock.After(c.beat, c.tendSoon)
	}
}

// handPage gives a page to its owners, one after the other.
func (c *Catalog) handPage(page ring.Span, title, guess bool, done func(ok bool)) {
	if _, rows := c.shelf.firstPage(page); page.Empty() || rows == 0 && !title {
		done(true)
		return
	}
	c.findOwner(page.From, guess, func(owner ring.Owner, found bool) {
		piece := ring.Span{From: page.From, To: min(page.To, owner.Until(page.From))}
		if !found || owner.ID == c.env.Self || overlap(c.ring.Owned(), piece) || title && !c.held.Covers(piece) {
			done(false)
			return
		}
		if title {
			c.offered = c.offered.With(piece)
		}
		c.sync(owner.ID, &wire.Sync{Whole: title}, piece, func(r *wire.Result, sent summary) {
			switch c.offered = c.offered.Without(piece); {
			case r.GetStatus() == wire.Status_STATUS_ELSEWHERE && guess:
				c.handPage(page, title, false, done)
			case !succeeded(r):
				done(false)
			case c.letGo(piece, title, sent, r.GetKeep()):
				c.handPage(ring.Span{From: piece.To, To: page.To}, title, true, done)
			default:
				done(false)
			}
		})
	})
}

// letGo follows an owner's word that it and its backups have a piece. It reports
// whether that got this peer any further.
func (c *Catalog) letGo(piece ring.Span, title bool, sent summary, keep bool) bool {
	if title {
		c.held = c.held.Without(piece)
		c.surveyGap()
	}
	if keep || c.shelf.summarise(piece) != sent {
		return title
	}
	for _, span := range (ring.Spans{piece}).Without(c.kept()...) {
		if c.leaving {
			c.given = c.given.With(span)
		} else if err := c.shelf.discard(span); err != nil {
			c.warn("could not delete records", err)
			return title
		}
	}
	return true
}

func (c *Catalog) serveHandover(from protocol.PeerID, m *wire.Sync, done func(*wire.Result)) {
	span := fromWire(m.GetSpan())
	status := func() wire.Status {
		if !c.ring.Owned().Covers(span) {
			return wire.Status_STATUS_ELSEWHERE
		} else if overlap(c.offered, span) || len(c.held) >= maxFragments {
			return wire.Status_STATUS_BUSY
		}
		return wire.Status_STATUS_DONE
	}
	edits, first := c.shelf.edits, status()
	if first == wire.Status_STATUS_DONE {
		first = c.receive(m)
	}
	if first != wire.Status_STATUS_DONE {
		done(result(first))
		return
	}
	if m.GetWhole() {
		if c.expect(expectSteps); edits != c.shelf.edits && overlap(c.held, span) {
			c.hush(c.beat) // two peers have served this range, and more may follow
		}
		c.arriving = append(c.arriving, span)
	}
	c.toBackups(func(b *backup, done func(bool)) { c.copyTo(b, span, m.GetWhole(), done) }, func(ok bool) {
		r := &wire.Result{Status: status(), Keep: c.backupOf(from) != nil}
		if !ok && succeeded(r) {
			r.Status = wire.Status_STATUS_BUSY
		}
		if m.GetWhole() {
			i := slices.Index(c.arriving, span)
			if c.arriving = slices.Delete(c.arriving, i, i+1); succeeded(r) {
				if !c.held.Covers(span) {
					c.received += c.shelf.summarise(span).live
				}
				c.hold(span)
			}
		}
		done(r)
	})
}
