package catalog

import (
	"errors"
	"slices"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// compareSteps is the time between two comparisons of a range with a backup's
// copy. They only repair what has gone wrong: a put reaches the backups itself.
const compareSteps = 64

// backup is what an owner knows of a peer that keeps a copy of its range.
type backup struct {
	id   protocol.PeerID
	born uint64
	// has is where it has said that it backs this peer. Every put there has reached
	// it since, because one that fails empties this.
	has ring.Spans

	busy  bool // a comparison is under way
	next  int  // the step of the next comparison
	retry int  // after a failure, the step of the next attempt
}

func (c *Catalog) backupOf(id protocol.PeerID) *backup {
	if i := slices.IndexFunc(c.backups, func(b *backup) bool { return b.id == id }); i >= 0 {
		return c.backups[i]
	}
	return nil
}

// chooseBackups brings the backups into line with the ring.
func (c *Catalog) chooseBackups() {
	chosen := c.ring.Predecessors()
	chosen = chosen[:min(len(chosen), c.cfg.Holders-1)]
	if len(c.ring.Owned()) == 0 {
		chosen = nil
	}
	same := func(m ring.Member, b *backup) bool { return b != nil && m.ID == b.id && m.Born() == b.born }
	if slices.EqualFunc(chosen, c.backups, same) {
		return
	}
	backups := make([]*backup, len(chosen))
	for i, m := range chosen {
		backups[i] = c.backupOf(m.ID)
		if !same(m, backups[i]) {
			backups[i] = &backup{id: m.ID, born: m.Born()}
		}
	}
	c.backups = backups
}

// syncBackups copies to each backup what it does not back yet, and now and then compares all.
func (c *Catalog) syncBackups() {
	c.chooseBackups()
	for _, b := range c.backups {
		confirmed := c.confirmed.Within(c.ring.Owned())
		b.has = b.has.Within(confirmed)
		if b.busy || c.steps < b.retry {
			continue
		}
		due := confirmed.Without(b.has...)
		if c.steps >= b.next {
			due = slices.Concat(confirmed, c.gap)
			b.next = c.steps + compareSteps
		}
		if len(due) == 0 {
			continue
		}
		b.busy = true
		good := true
		call.Each(len(due), 1, func(i int, next func()) {
			c.copyTo(b, due[i], confirmed.Covers(due[i]), func(ok bool) {
				good = good && ok
				next()
			})
		}, func() {
			b.busy = false
			if good {
				c.reconcileSoon()
			}
		})
	}
}

// backupFailed makes a backup due for a comparison at the next step.
func (c *Catalog) backupFailed(b *backup) {
	b.has = nil
	b.next, b.retry = 0, c.steps+1
}

// toBackups runs send for each backup, and reports whether all succeeded. It counts
// as a failure if the backups have changed meanwhile, since the new one was left out.
func (c *Catalog) toBackups(send func(b *backup, done func(bool)), done func(bool)) {
	c.chooseBackups()
	backups, good := c.backups, true
	call.Each(len(backups), len(backups), func(i int, next func()) {
		send(backups[i], func(ok bool) {
			good = good && ok
			next()
		})
	}, func() {
		c.chooseBackups()
		done(good && slices.Equal(backups, c.backups))
	})
}

// copyTo makes a backup's entries in a span the same as this peer's. It compares
// the whole span first, and goes page by page only if that differs.
func (c *Catalog) copyTo(b *backup, span ring.Span, whole bool, done func(bool)) {
	c.sync(b.id, &wire.Sync{Copy: true, Whole: whole}, span, func(r *wire.Result, _ summary) {
		switch r.GetStatus() {
		case wire.Status_STATUS_DIFFERS:
			page, _ := c.records.firstPage(span)
			c.copyPages(b, page, span.To, whole, done)
		case wire.Status_STATUS_DONE:
			if c.learn(b, r.GetEntries(), span) {
				c.copyTo(b, span, whole, done) // it may have more
				return
			}
			if whole {
				b.has = b.has.With(span)
			}
			done(true)
		default:
			c.backupFailed(b)
			done(false)
		}
	})
}

func (c *Catalog) copyPages(b *backup, page ring.Span, end string, whole bool, done func(bool)) {
	c.copyTo(b, page, whole, func(ok bool) {
		if !ok || page.To == end {
			done(ok)
			return
		}
		next, _ := c.records.firstPage(ring.Span{From: page.To, To: end})
		c.copyPages(b, next, end, whole, done)
	})
}

// learn stores what a backup had and its owner lacked, and reports whether that
// was anything. Nobody relies on those entries, so it does not wait for the disk.
func (c *Catalog) learn(from *backup, entries []*wire.Entry, span ring.Span) bool {
	if len(entries) == 0 {
		return false
	}
	edits := c.records.edits
	err := c.writeFault() // or it would learn and drop the same entries without end
	if err == nil {
		_, err = c.store(within(entries, span))
	}
	if errors.Is(err, errBacklog) {
		from.next = min(from.next, c.steps+1)
	}
	if edits == c.records.edits {
		return false
	}
	for _, b := range c.backups {
		if b != from {
			b.next = 0
		}
	}
	return true
}

func within(entries []*wire.Entry, span ring.Span) []*wire.Entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e *wire.Entry) bool { return !span.Has(Key(e)) })
}

// fewRows are sent at once, since comparing first would cost more.
const fewRows = 2

// sync sends the digest of a span, and then its entries if the receiver's differ
// and they fit in a page. done also gets the summary of what was sent.
func (c *Catalog) sync(to protocol.PeerID, kind *wire.Sync, span ring.Span, done func(*wire.Result, summary)) {
	var send func(listed bool)
	send = func(listed bool) {
		sum := c.records.summarise(span)
		m := &wire.Sync{Span: toWire(span), Copy: kind.GetCopy(), Whole: kind.GetWhole(), Born: c.born(), Digest: sum.digest}
		m.Lost, m.Absent = kind.GetLost(), kind.GetAbsent()
		isSmallHandover := sum.rows <= fewRows && !kind.GetCopy()
		m.Listed = listed || isSmallHandover
		if m.GetListed() {
			m.Entries = c.records.entries(span, nil)
		}
		if c.records.err != nil { // what was read may be short
			c.env.Clock.After(0, func() { done(nil, sum) })
			return
		}
		c.call(to, c.waits, &wire.Catalog{Body: &wire.Catalog_Sync{Sync: m}}, func(r *wire.Result) {
			if r.GetStatus() != wire.Status_STATUS_DIFFERS {
				done(r, sum)
			} else if page, _ := c.records.firstPage(span); page != span {
				done(r, sum)
			} else if m.GetListed() {
				done(nil, sum) // it breaks the protocol
			} else {
				send(true)
			}
		})
	}
	// A peer whose writes fail goes ahead, since it must be able to hand over.
	c.whenRosterSaved(to, func(err error) {
		if errors.Is(err, errBacklog) {
			c.env.Clock.After(0, func() { done(nil, summary{}) })
			return
		}
		send(false)
	})
}

// receive takes in a Sync. STATUS_DONE means that this peer has all that the
// sender has, durably. done may be called at once.
func (c *Catalog) receive(m *wire.Sync, done func(wire.Status)) {
	span := fromWire(m.GetSpan())
	if !m.GetListed() && c.records.summarise(span).digest != m.GetDigest() {
		done(wire.Status_STATUS_DIFFERS)
		return
	}
	if m.GetListed() {
		if _, err := c.store(within(m.GetEntries(), span)); err != nil {
			done(c.statusOf(err))
			return
		}
	}
	c.receiving = append(c.receiving, span)
	c.whenDurable(span, func(err error) {
		c.receiving = removeOne(c.receiving, span)
		cannotVouch := c.records.err != nil || c.aside && m.GetWhole()
		if err == nil && cannotVouch {
			done(wire.Status_STATUS_BUSY)
			return
		}
		done(c.statusOf(err))
	})
}

func removeOne(spans []ring.Span, span ring.Span) []ring.Span {
	i := slices.Index(spans, span)
	return slices.Delete(spans, i, i+1)
}

// serveCopy is a backup's side of [Catalog.copyTo].
func (c *Catalog) serveCopy(from protocol.PeerID, m *wire.Sync, done func(*wire.Result)) {
	span := fromWire(m.GetSpan())
	c.receive(m, func(status wire.Status) {
		switch {
		case status != wire.Status_STATUS_DONE:
			done(result(status))
		case !m.GetWhole():
			done(c.lackedBySender(m))
		default:
			c.back(from, m.GetBorn(), span)
			c.whenClaimSaved(span, from, func(err error) {
				if err != nil {
					done(result(wire.Status_STATUS_BUSY))
					return
				}
				done(c.lackedBySender(m))
			})
		}
	})
}

// lackedBySender answers a Sync with a page of the entries that its list lacks.
func (c *Catalog) lackedBySender(m *wire.Sync) *wire.Result {
	r, span := result(wire.Status_STATUS_DONE), fromWire(m.GetSpan())
	if m.GetListed() && c.records.summarise(span).digest != m.GetDigest() {
		theirs := map[string]head{}
		for _, e := range m.GetEntries() {
			theirs[Key(e)] = headOf(Key(e), e.GetRecord())
		}
		r.Entries = c.records.entries(span, func(key string, h head) bool { return h != theirs[key] })
	}
	if c.records.err != nil {
		return result(wire.Status_STATUS_BUSY)
	}
	return r
}
