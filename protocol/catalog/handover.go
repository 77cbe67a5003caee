package catalog

import (
	"cmp"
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
// The order keeps every entry on three peers, and has at most one peer vouch for
// it: the giver stops serving, the owner stores the entries, its backups do, the
// owner confirms the span and saves its claim, and only then does the giver let go.
type handover struct {
	moving ring.Spans // the pages under way, so that none is started twice
	pages  int        // how many those are
	// offered is what the receiver may have confirmed already. This peer neither
	// serves it nor takes it back, even if the boundary returns.
	offered ring.Spans
	// arriving is what this peer will confirm once its backups have the entries.
	arriving []ring.Span
	// receiving are the spans of Syncs that wait for the disk. Their answers will
	// say that this peer has the entries, so none may be deleted meanwhile.
	receiving []ring.Span
	deleting  int // pages whose deletion waits for the disk
	retryAt   time.Time
	// unbackedSince is when this peer was first offered ownership while it had no backups.
	unbackedSince time.Time

	leaving    bool       // off the ring, for good or for as long as it is aside
	left       func()     // what Leave calls when it has finished
	handedOver ring.Spans // by a leaving peer, which deletes nothing
}

// handoverKind is what goes to an owner with a page of entries.
type handoverKind int

const (
	entriesOnly handoverKind = iota
	withOwnership
	withLoss // word that the page is lost
)

// Leave takes this peer off the ring and hands over all that it has. It calls
// done when other peers have that, or none is left to take it.
// The table keeps its entries, which spares a peer that returns the copying.
func (c *Catalog) Leave(done func()) {
	c.claimsAtStop = c.claimable()
	c.stopping = true
	c.saveState()
	c.left, c.leaving = done, true
	c.ring.Leave()
}

// toKeep returns the keys whose entries belong on this peer.
func (c *Catalog) toKeep() ring.Spans {
	kept := slices.Concat(c.confirmed, c.arriving, c.receiving)
	if !c.leaving {
		kept = append(kept, c.claims...)
	}
	kept = append(kept, c.backed()...)
	return c.ring.Reach(c.cfg.Holders).With(kept...)
}

// handOver starts on what is confirmed outside this peer's range, for which
// readers wait, and then on the entries that it has no reason to keep.
func (c *Catalog) handOver() {
	c.finishLeaving()
	canGive := len(c.ring.Successors()) > 0 && c.records.err == nil
	if !canGive || c.now().Before(c.retryAt) {
		return
	}
	foreign := c.confirmed.Without(c.ring.Owned()...)
	c.startPages(foreign, withOwnership)
	c.startPages(c.lost.Without(c.ring.Owned()...), withLoss)
	idle := len(foreign) == 0 && c.deleting == 0
	if idle && c.records.rows > 0 {
		c.startPages(ring.Everything().Without(c.toKeep().With(c.handedOver...)...), entriesOnly)
	}
}

// finishLeaving ends a Leave that has nothing more that it can give.
func (c *Catalog) finishLeaving() {
	done := c.left
	if done == nil {
		return
	}
	cannotGive := len(c.ring.Successors()) == 0 || c.unreadable()
	if cannotGive || c.gaveAll() {
		c.left = nil
		c.whenSaved(func(error) { done() })
	}
}

func (c *Catalog) gaveAll() bool {
	hasRows := func(span ring.Span) bool { return c.records.summarise(span).rows > 0 }
	return len(c.confirmed) == 0 && !slices.ContainsFunc(ring.Everything().Without(c.handedOver...), hasRows)
}

func (c *Catalog) startPages(spans ring.Spans, kind handoverKind) {
	for _, span := range spans.Without(c.moving...) {
		if kind == entriesOnly && c.records.summarise(span).rows == 0 {
			continue
		}
		for !span.Empty() && c.pages < maxHandovers {
			if kind == entriesOnly { // the owners of empty stretches need not hear of it
				span.From = c.records.firstKey(span)
			}
			if span.Empty() {
				break
			}
			page, _ := c.records.firstPage(span)
			span.From = page.To
			c.pages++
			c.moving = c.moving.With(page)
			c.handPage(page, kind, true, func(ok bool) { c.endPage(page, ok) })
		}
	}
}

func (c *Catalog) endPage(page ring.Span, ok bool) {
	c.pages--
	c.moving = c.moving.Without(page)
	c.continueHandover(ok)
}

// continueHandover goes on at once after a success, and after a beat otherwise.
func (c *Catalog) continueHandover(ok bool) {
	if ok {
		c.reconcileSoon()
	} else if !c.now().Before(c.retryAt) {
		c.retryAt = c.now().Add(c.beat)
		c.env.Clock.After(c.beat, c.reconcileSoon)
	}
}

// handPage gives a page to its owners, one after the other. If guess is set, it
// tries the ring's guess at the first owner before it searches.
func (c *Catalog) handPage(page ring.Span, kind handoverKind, guess bool, done func(ok bool)) {
	_, rows := c.records.firstPage(page)
	needless := rows == 0 && kind == entriesOnly
	if page.Empty() || needless {
		done(true)
		return
	}
	c.findOwner(page.From, guess, func(owner ring.Owner, found bool) {
		piece := ring.Span{From: page.From, To: min(page.To, owner.Until(page.From))}
		rest := ring.Span{From: piece.To, To: page.To}
		isOurs := owner.ID == c.env.Self || overlap(c.ring.Owned(), piece)
		unconfirmed := kind == withOwnership && !c.confirmed.Covers(piece)
		outdated := isOurs || unconfirmed // things have changed during the search
		if !found || outdated {
			done(false)
			return
		}
		c.stagger(func(done func(bool)) { c.handPiece(owner.ID, piece, kind, guess, done) },
			func(done func(bool)) { c.handPage(rest, kind, true, done) }, done)
	})
}

// stagger starts second when first has succeeded, or has been under way for a
// beat. So an owner with a slow disk does not hold up those after it, which would
// take their spans for lost. done is told whether both succeeded.
func (c *Catalog) stagger(first, second func(done func(ok bool)), done func(ok bool)) {
	running, allOK, staggered := 1, true, false
	finish := func(ok bool) {
		running--
		allOK = allOK && ok
		if running == 0 {
			done(allOK)
		}
	}
	startSecond := func() {
		if running > 0 && !staggered {
			staggered = true
			running++
			second(finish)
		}
	}
	c.env.Clock.After(c.beat, startSecond)
	first(func(ok bool) {
		if ok {
			startSecond()
		}
		finish(ok)
	})
}

// handPiece gives an owner its part of a page.
func (c *Catalog) handPiece(to protocol.PeerID, piece ring.Span, kind handoverKind, guessed bool, done func(ok bool)) {
	m := &wire.Sync{}
	switch kind {
	case withOwnership:
		m.Whole = true
		c.offered = c.offered.With(piece)
	case withLoss:
		m.Lost, m.Absent = true, idsToWire(c.absent())
	case entriesOnly:
	}
	c.sync(to, m, piece, func(r *wire.Result, sent summary) {
		c.offered = c.offered.Without(piece)
		if r.GetStatus() == wire.Status_STATUS_ELSEWHERE && guessed {
			c.handPage(piece, kind, false, done)
			return
		}
		done(succeeded(r) && c.release(piece, kind, sent, r.GetKeep()))
	})
}

// release follows an owner's word that it and its backups have a piece. It reports
// whether that got this peer any further.
func (c *Catalog) release(piece ring.Span, kind handoverKind, sent summary, keep bool) bool {
	switch kind {
	case withOwnership:
		c.confirmed = c.confirmed.Without(piece)
		c.updateGap()
		c.tellBackupsShrunk()
	case withLoss:
		c.lost = c.lost.Without(piece)
	case entriesOnly:
	}
	if keep || !c.unchanged(piece, sent) {
		return kind != entriesOnly
	}
	unwanted := ring.Spans{piece}.Without(c.toKeep()...)
	if c.leaving {
		c.handedOver = c.handedOver.With(unwanted...)
	} else if len(unwanted) > 0 {
		c.deleteUnclaimed(piece, sent, unwanted)
	}
	return true
}

// unchanged reports whether a piece has only the entries that were sent. Any that
// have come since may be nowhere else.
func (c *Catalog) unchanged(piece ring.Span, sent summary) bool {
	return c.records.summarise(piece) == sent && c.records.err == nil
}

// deleteUnclaimed deletes the unwanted part of a piece that was handed over, once
// the saved state has no claim to it. A claim that outlived its entries in a crash
// would let a roll call pass without them.
func (c *Catalog) deleteUnclaimed(piece ring.Span, sent summary, unwanted ring.Spans) {
	unclaimed := func(m *wire.Memory) bool { return len(unwanted.Within(claimsIn(m))) == 0 }
	c.deleting++
	c.whenStateHas(unclaimed, func(err error) {
		c.deleting--
		ok := c.unchanged(piece, sent) && cmp.Or(err, c.writeFault()) == nil && !c.leaving
		neededAgain := c.toKeep().With(claimsIn(c.saved)...).With(claimsIn(c.queued)...)
		for _, span := range unwanted.Without(neededAgain...) {
			ok = ok && c.records.discard(span) == nil
		}
		c.continueHandover(ok) // what is left is handed over again
	})
}

// canTake says whether this peer can be handed a span now.
func (c *Catalog) canTake(span ring.Span) wire.Status {
	switch {
	case !c.ring.Owned().Covers(span):
		return wire.Status_STATUS_ELSEWHERE
	case overlap(c.offered, span), len(c.confirmed)+len(c.lost) >= maxFragments:
		return wire.Status_STATUS_BUSY
	}
	return wire.Status_STATUS_DONE
}

// serveHandover is the owner's side of [Catalog.handPage].
func (c *Catalog) serveHandover(from protocol.PeerID, m *wire.Sync, done func(*wire.Result)) {
	span := fromWire(m.GetSpan())
	if status := c.canTake(span); status != wire.Status_STATUS_DONE {
		done(result(status))
		return
	}
	if m.GetWhole() && c.awaitsBackups(from) {
		done(result(wire.Status_STATUS_BUSY))
		return
	}
	edits := c.records.edits
	// The backups come second. Were this peer's write to fail while they copy, they
	// would back a span of which they have only a part.
	c.receive(m, func(status wire.Status) {
		if status != wire.Status_STATUS_DONE {
			done(result(status))
			return
		}
		c.completeHandover(from, m, done)
	})
	if !m.GetWhole() || c.records.err != nil {
		return
	}
	c.awaitHandover(handoverWaitSteps * c.step) // the giver lives, however slow the disks are
	if edits != c.records.edits && overlap(c.confirmed, span) {
		c.pauseServing(c.beat) // two peers have served this range, and more may follow
	}
}

// awaitsBackups reports whether this peer takes itself for the whole ring only
// because the giver's view has come before its own. It would then be alone in
// vouching for the span, and its crash would leave that lost. A giver that has said
// goodbye may leave it alone indeed, and so may one whose view never comes.
func (c *Catalog) awaitsBackups(giver protocol.PeerID) bool {
	if len(c.ring.Predecessors()) > 0 {
		c.unbackedSince = time.Time{}
		return false
	}
	if n := c.neighbourOf(giver); n != nil && n.stopped {
		return false
	}
	if c.unbackedSince.IsZero() {
		c.unbackedSince = c.now()
	}
	return c.now().Sub(c.unbackedSince) < graceSteps*c.step
}

// completeHandover passes a span that this peer has stored on to its backups, and then takes it.
func (c *Catalog) completeHandover(from protocol.PeerID, m *wire.Sync, done func(*wire.Result)) {
	span := fromWire(m.GetSpan())
	if m.GetWhole() {
		c.arriving = append(c.arriving, span)
	}
	c.toBackups(func(b *backup, done func(bool)) { c.copyTo(b, span, m.GetWhole(), done) }, func(ok bool) {
		if m.GetWhole() {
			c.arriving = removeOne(c.arriving, span)
		}
		r := &wire.Result{Status: c.canTake(span), Keep: c.backupOf(from) != nil}
		if !ok && succeeded(r) {
			r.Status = wire.Status_STATUS_BUSY
		}
		if m.GetLost() && succeeded(r) {
			c.takeLoss(span, m.GetAbsent())
		}
		if !m.GetWhole() || !succeeded(r) {
			done(r)
			return
		}
		if !c.confirmed.Covers(span) {
			c.received += c.records.summarise(span).live
		}
		c.confirm(span)
		c.whenClaimSaved(span, from, func(err error) {
			if err != nil {
				r.Status = wire.Status_STATUS_BUSY
			}
			done(r)
		})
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
