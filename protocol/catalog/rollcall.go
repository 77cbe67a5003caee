package catalog

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

const (
	// A roll call waits settleSteps after a change, in which most handovers come by themselves.
	settleSteps = 1
	// It does without an absent neighbour only graceSteps after the last one arrived,
	// since peers that restart together come back one by one.
	graceSteps = 3
	// While roll calls bring nothing, the pause between two doubles up to slowestRollSteps.
	slowestRollSteps = 16
	// One absent neighbour is tolerated, and another for each absentShare on the roster.
	absentShare = 8
)

// rollCalls is how an owner recovers a span that no running peer has confirmed.
//
// A claim shows that its peer has every entry up to some time. A later put is on
// the neighbours that were there then. So if those answer, and the owner collects
// what they have, it has everything. One may stay away, since a put reaches at
// least two peers wherever there are two; what a peer took while it was all alone
// is missed, as across a partition.
type rollCalls struct {
	calling   bool // one is under way
	nextRoll  time.Time
	rollPause time.Duration // before nextRoll
	arrived   time.Time     // when the latest neighbour did
	// collected is set once the neighbours' entries of the gap have been fetched.
	collected bool
	// accepting is set from the operator's word until the roll call that acts on it.
	accepting bool

	releasing   bool
	nextRelease int // step
}

// roll is the outcome of a roll call.
type roll struct {
	present []protocol.PeerID
	absent  []protocol.PeerID // of this peer's roster and of theirs
	claims  ring.Spans        // of all that are present
	// inUse is what one of them owns, has confirmed or backs. A handover will bring
	// that, and confirming it here too would have two peers vouch for it.
	inUse ring.Spans
	// formerPresent is set if one that answered was a neighbour before the gap.
	// Newcomers cannot speak for the time before they came.
	formerPresent bool
	// anyAway is set if a neighbour is away, even one that is excused.
	anyAway bool
	// unsure is set if a peer that the ring takes for alive did not answer.
	unsure bool
}

func rollCall() *wire.Catalog {
	return &wire.Catalog{Body: &wire.Catalog_Check{Check: &wire.Check{RollCall: true}}}
}

func (c *Catalog) serveRollCall() *wire.Result {
	inUse := c.ring.Owned().With(c.confirmed...).With(c.arriving...).With(c.backed()...)
	if last := wire.MaxClaims - 1; len(inUse) > last {
		// Too much in use only delays a recovery, where too little would allow a false one.
		inUse = append(inUse[:last], ring.Span{From: inUse[last].From, To: inUse[len(inUse)-1].To})
	}
	return &wire.Result{
		Status: wire.Status_STATUS_DONE, Born: c.born(), Faulty: c.fault() != nil || c.leaving, Absent: idsToWire(c.absent()),
		Claims: allToWire(c.claims[:min(len(c.claims), wire.MaxClaims)]), InUse: allToWire(inUse),
	}
}

// callRollAfter follows a change that may give a roll call another outcome.
func (c *Catalog) callRollAfter(d time.Duration) {
	c.nextRoll, c.rollPause = c.now().Add(d), 0
	c.collected = false
}

func (c *Catalog) checkRollCall() {
	if len(c.gap) == 0 {
		c.accepting = false
	}
	needed := len(c.gap) > 0 || c.inMinority()
	due := !c.calling && !c.now().Before(c.nextRoll)
	if !needed || !due {
		return
	}
	c.calling = true
	if c.now().Sub(c.arrived) < graceSteps*c.step {
		c.rollPause = 0 // the end of the grace may change the outcome
	}
	c.rollPause = protocol.Backoff{First: c.step, Max: slowestRollSteps * c.step}.Next(c.rollPause)
	c.nextRoll = c.now().Add(c.rollPause)
	gap, asked := c.gap, slices.Clone(c.neighbours)
	r := &roll{claims: c.claims}
	call.Each(len(asked), len(asked), func(i int, next func()) {
		c.call(asked[i].id, c.shortWaits, rollCall(), func(answer *wire.Result) {
			c.count(r, asked[i], answer)
			next()
		})
	}, func() { c.conclude(r, gap) })
}

// count adds a neighbour's answer, or its silence, to a roll call.
func (c *Catalog) count(r *roll, n *neighbour, answer *wire.Result) {
	n.elsewhere = answer != nil && !n.present
	if answer == nil {
		r.unsure = r.unsure || n.present
		r.anyAway = r.anyAway || n.excused
		if n.awaited() {
			r.absent = append(r.absent, n.id)
		}
		return
	}
	if !n.present {
		c.ring.Meet(n.id)
	}
	r.present = append(r.present, n.id)
	r.formerPresent = r.formerPresent || n.former
	r.claims = r.claims.With(allFromWire(answer.GetClaims())...)
	// A peer of release 1 answers as to a plain Check.
	r.inUse = r.inUse.With(allFromWire(slices.Concat(answer.GetInUse(), answer.GetTitles()))...)
	for _, id := range answer.GetAbsent() {
		r.absent = append(r.absent, protocol.PeerID(id))
	}
}

// conclude collects the neighbours' entries, and confirms the spans that the roll
// call allows. Where it allows none, the entries are still worth listing.
func (c *Catalog) conclude(r *roll, gap ring.Spans) {
	slices.Sort(r.absent)
	r.absent = slices.DeleteFunc(slices.Compact(r.absent), func(id protocol.PeerID) bool {
		return id == c.env.Self || slices.Contains(r.present, id)
	})
	r.anyAway = r.anyAway || len(r.absent) > 0
	c.awaitLiveGiver(gap.Without(c.lost...).Within(r.inUse))
	if len(gap.Within(r.inUse)) > 0 {
		// It may be this peer's own backups that use it, since a handover that reached
		// them and then failed. They would keep every roll call from passing.
		c.tellBackupsShrunk()
	}
	accepting := c.accepting
	recovered := c.recoverable(r, gap.Without(r.inUse...))
	wanted := recovered
	if !c.collected {
		wanted = wanted.With(gap.Within(c.lost)...)
	}
	c.collected = true
	good := true
	call.Each(len(r.present)*len(wanted), 1, func(i int, next func()) {
		c.collect(r.present[i/len(wanted)], wanted[i%len(wanted)], func(ok bool) {
			good = good && ok
			next()
		})
	}, func() {
		c.calling = false
		c.collected = c.collected && good
		recovered = recovered.Within(c.gap)
		if !good || len(recovered) == 0 {
			return
		}
		if accepting {
			c.writeOffAbsent()
			c.forgotten = nil
		}
		c.confirm(recovered...)
	})
}

// awaitLiveGiver goes on waiting for spans that a neighbour still has, since their
// handover is only slow. It waits until the next roll call has had time to end, but
// in all no longer than a put would keep trying.
func (c *Catalog) awaitLiveGiver(spans ring.Spans) {
	if len(spans) > 0 {
		untilNextRoll := c.nextRoll.Sub(c.now()) + graceSteps*c.step
		c.awaitHandover(min(untilNextRoll, busySteps*c.step-c.now().Sub(c.gapSince)))
	}
}

// recoverable returns the part of a gap that this peer may confirm, once it
// has collected the entries of those present.
func (c *Catalog) recoverable(r *roll, gap ring.Spans) ring.Spans {
	if r.unsure {
		return nil
	}
	if c.accepting {
		return gap
	}
	claimed := gap.Within(r.claims)
	tolerated := min(1+len(c.neighbours)/absentShare, c.cfg.Holders-1)
	switch {
	case len(claimed) == 0, len(r.present) == 0, len(r.absent) > tolerated, r.anyAway && !r.formerPresent:
		return nil
	case len(r.absent) > 0 && c.now().Sub(c.arrived) < graceSteps*c.step:
		c.awaitHandover(graceSteps * c.step) // readers get a whole page soon, which is better than a partial one now
		return nil
	}
	c.awaitHandover(graceSteps * c.step)
	return claimed
}

// collect fetches the entries that a peer has in a span and this one lacks, and
// sends it none. It calls done later, never at once.
func (c *Catalog) collect(from protocol.PeerID, span ring.Span, done func(ok bool)) {
	ask := func(m *wire.Sync, then func(*wire.Result)) {
		c.call(from, c.waits, &wire.Catalog{Body: &wire.Catalog_Sync{Sync: m}}, then)
	}
	// goOn moves past a part that this peer has, and that it will vouch for.
	goOn := func(key string) {
		c.whenDurable(ring.Span{From: span.From, To: key}, func(err error) {
			rest := ring.Span{From: key, To: span.To}
			switch {
			case err != nil || c.records.err != nil:
				done(false)
			case rest.Empty():
				done(true)
			default:
				c.collect(from, rest, done)
			}
		})
	}
	page, _ := c.records.firstPage(span)
	sent := c.records.summarise(page)
	ask(&wire.Sync{Span: toWire(page), Copy: true, Digest: sent.digest}, func(r *wire.Result) {
		if succeeded(r) && c.records.summarise(page) == sent { // a failed write may have taken rows back
			goOn(page.To)
			return
		}
		// To an empty list it answers with the first page that it has.
		ask(&wire.Sync{Span: toWire(span), Copy: true, Listed: true}, func(r *wire.Result) {
			if !succeeded(r) {
				done(false)
				return
			}
			entries := within(r.GetEntries(), span)
			_, err := c.store(entries)
			switch {
			case err != nil:
				done(false)
			case len(entries) == 0:
				goOn(span.To)
			default:
				goOn(Key(entries[len(entries)-1]) + "\x00")
			}
		})
	})
}

// releaseClaims drops the claims outside this peer's range whose owners have
// confirmed them. Their entries are then handed over like any others.
func (c *Catalog) releaseClaims() {
	foreign := c.claims.Without(c.ring.Owned()...)
	due := !c.releasing && !c.stopping && c.steps >= c.nextRelease
	if len(foreign) == 0 || !due {
		return
	}
	c.releasing = true
	call.Each(len(foreign), 1, func(i int, next func()) {
		c.probe(foreign[i], false, func(part ring.Span, whole bool) {
			if whole {
				c.claims = c.claims.Without(part)
			}
		}, next)
	}, func() { c.releasing, c.nextRelease = false, c.steps+forgetSteps })
}

// probe asks the owners of a span, in turn, which parts of it are whole.
func (c *Catalog) probe(span ring.Span, acceptLoss bool, visit func(part ring.Span, whole bool), done func()) {
	q := Query{Span: span}
	list := q.message()
	list.Probe, list.AcceptLoss = true, acceptLoss
	c.read(q, list, c.newAttempt(), func(p Page) {
		if p.Rest.Empty() {
			visit(span, p.Whole)
			done()
			return
		}
		visit(ring.Span{From: span.From, To: p.Rest.From}, p.Whole)
		c.probe(p.Rest, acceptLoss, visit, done)
	})
}

// AcceptLoss declares that the peers which are away will not return. Every owner
// of a lost span collects what its neighbours have, and takes that for all there
// is. Nothing is deleted, so the entries of a peer that does return still count.
// done is told whether the whole ring is whole now.
func (c *Catalog) AcceptLoss(done func(whole bool)) {
	all := true
	c.probe(ring.Span{To: ring.End}, true, func(_ ring.Span, whole bool) { all = all && whole }, func() { done(all) })
}

// acceptLoss is one owner's part of [Catalog.AcceptLoss].
func (c *Catalog) acceptLoss() {
	if len(c.gap) == 0 {
		c.writeOffAbsent() // it was only in a minority
	} else if !c.accepting {
		c.accepting = true
		c.callRollAfter(0)
	}
	c.reconcileSoon()
}
