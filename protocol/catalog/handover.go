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

	leaving    bool // off the ring, for good or for as long as it is aside
	left       func()
	handedOver ring.Spans // by a leaving peer, which deletes nothing
}

// cargo is what goes to an owner with a page of entries.
type handoverKind int

const (
	entriesOnly handoverKind = iota
	withOwnership
	withLoss // word that the page has no title
)

// Leave takes this peer off the ring and hands over all that it has. It calls
// done when other peers have that, or none is left to take it.
// The table keeps its entries, which spares a peer that returns the copying.
func (c *Catalog) Leave(done func()) {
	c.claimsAtStop, c.stopping = c.claimable(), true
	c.saveState()
	c.left, c.leaving = done, true
	c.ring.Leave()
}

// kept returns the keys whose entries belong on this peer.
func (c *Catalog) toKeep() ring.Spans {
	kept := slices.Concat(c.confirmed, c.arriving)
	if !c.leaving {
		kept = append(kept, c.claims...)
	}
	kept = append(kept, c.backed()...)
	return c.ring.Reach(c.cfg.Holders).With(kept...)
}

// handOver starts on the titles outside this peer's range, and then on the
// entries that it has no reason to keep.
func (c *Catalog) handOver() {
	alone := len(c.ring.Successors()) == 0
	if done := c.left; done != nil && (alone || c.unreadable() || c.gaveAll()) {
		c.left = nil
		c.saveState()
		done()
	}
	if alone || c.records.err != nil || c.now().Before(c.retryAt) {
		return
	}
	titles := c.confirmed.Without(c.ring.Owned()...)
	c.startPages(titles, withOwnership)
	c.startPages(c.lost.Without(c.ring.Owned()...), withLoss)
	if len(titles) == 0 && c.records.rows > 0 {
		c.startPages(ring.Everything().Without(c.toKeep().With(c.handedOver...)...), entriesOnly)
	}
}

func (c *Catalog) gaveAll() bool {
	hasRows := func(span ring.Span) bool { return c.records.summarise(span).rows > 0 }
	return len(c.confirmed) == 0 && !slices.ContainsFunc(ring.Everything().Without(c.handedOver...), hasRows)
}

func (c *Catalog) startPages(spans ring.Spans, load handoverKind) {
	for _, span := range spans.Without(c.moving...) {
		if load == entriesOnly && c.records.summarise(span).rows == 0 {
			continue
		}
		for !span.Empty() && c.pages < maxHandovers {
			if load == entriesOnly { // only where there are entries
				first := span.To
				c.records.scan(span, func(key string, _ []byte) bool {
					first = key
					return false
				})
				if span.From = first; span.Empty() {
					break
				}
			}
			page, _ := c.records.firstPage(span)
			span.From = page.To
			c.pages, c.moving = c.pages+1, c.moving.With(page)
			c.handPage(page, load, true, func(ok bool) { c.endPage(page, ok) })
		}
	}
}

func (c *Catalog) endPage(page ring.Span, ok bool) {
	if c.pages, c.moving = c.pages-1, c.moving.Without(page); ok {
		c.reconcileSoon()
	} else if !c.now().Before(c.retryAt) {
		c.retryAt = c.now().Add(c.beat)
		c.env.Clock.After(c.beat, c.reconcileSoon)
	}
}

// handPage gives a page to its owners, one after the other.
func (c *Catalog) handPage(page ring.Span, load handoverKind, guess bool, done func(ok bool)) {
	title := load == withOwnership
	if _, rows := c.records.firstPage(page); page.Empty() || rows == 0 && load == entriesOnly {
		done(true)
		return
	}
	c.findOwner(page.From, guess, func(owner ring.Owner, found bool) {
		piece := ring.Span{From: page.From, To: min(page.To, owner.Until(page.From))}
		if !found || owner.ID == c.env.Self || overlap(c.ring.Owned(), piece) || title && !c.confirmed.Covers(piece) {
			done(false)
			return
		}
		if title {
			c.offered = c.offered.With(piece)
		}
		kind := &wire.Sync{Whole: title}
		if load == withLoss {
			kind.Lost, kind.Absent = true, idsToWire(c.absent())
		}
		c.sync(owner.ID, kind, piece, func(r *wire.Result, sent summary) {
			switch c.offered = c.offered.Without(piece); {
			case r.GetStatus() == wire.Status_STATUS_ELSEWHERE && guess:
				c.handPage(page, load, false, done)
			case !succeeded(r):
				done(false)
			case c.release(piece, load, sent, r.GetKeep()):
				c.handPage(ring.Span{From: piece.To, To: page.To}, load, true, done)
			default:
				done(false)
			}
		})
	})
}

// release follows an owner's word that it and its backups have a piece. It reports
// whether that got this peer any further.
func (c *Catalog) release(piece ring.Span, load handoverKind, sent summary, keep bool) bool {
	switch load {
	case withOwnership:
		c.confirmed = c.confirmed.Without(piece)
		c.updateGap()
	case withLoss:
		c.lost = c.lost.Without(piece)
	case entriesOnly:
	}
	if keep || c.records.summarise(piece) != sent || c.records.err != nil {
		return load != entriesOnly
	}
	for _, span := range (ring.Spans{piece}).Without(c.toKeep()...) {
		if c.leaving {
			c.handedOver = c.handedOver.With(span)
		} else if err := c.records.discard(span); err != nil {
			c.warn("could not delete records", err)
			return load != entriesOnly
		}
	}
	return true
}

func (c *Catalog) serveHandover(from protocol.PeerID, m *wire.Sync, done func(*wire.Result)) {
	span := fromWire(m.GetSpan())
	status := func() wire.Status {
		if !c.ring.Owned().Covers(span) {
			return wire.Status_STATUS_ELSEWHERE
		} else if overlap(c.offered, span) || len(c.confirmed)+len(c.lost) >= maxFragments {
			return wire.Status_STATUS_BUSY
		}
		return wire.Status_STATUS_DONE
	}
	edits, first := c.records.edits, status()
	if first == wire.Status_STATUS_DONE {
		first = c.receive(m)
	}
	if first != wire.Status_STATUS_DONE {
		done(result(first))
		return
	}
	if m.GetWhole() {
		if c.awaitHandover(handoverWaitSteps); edits != c.records.edits && overlap(c.confirmed, span) {
			c.pauseServing(c.beat) // two peers have served this range, and more may follow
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
				if !c.confirmed.Covers(span) {
					c.received += c.records.summarise(span).live
				}
				c.confirm(span)
			}
		}
		if m.GetLost() && succeeded(r) {
			c.takeLoss(span, m.GetAbsent())
		}
		done(r)
	})
}

// takeLoss takes over a lost span, and the wait for the peers that had it.
func (c *Catalog) takeLoss(span ring.Span, absent [][]byte) {
	lost := c.gap.Within(ring.Spans{span})
	if len(lost) == 0 {
		return
	}
	c.lost = c.lost.With(lost...)
	for _, id := range absent {
		c.addFormerNeighbour(protocol.PeerID(id))
	}
}
