package catalog

import (
	"slices"
	"time"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// maxFragments bounds the spans that a peer can be handed.
	maxFragments = 4096
	// A peer whose range has grown waits handoverWaitSteps for a handover, which
	// outlasts the noticing of a crash. After a move of the whole ring it waits
	// moveWaitSteps, since one giver may have all the others to serve. Then it
	// serves what it has.
	handoverWaitSteps = 6
	moveWaitSteps     = 15
	// stallSteps without a tick may have had this peer taken for dead.
	stallSteps = 3
	// lossSteps is the least time between two floods of Lost.
	lossSteps = 8
)

// ownership is what a peer may vouch for.
type ownership struct {
	// confirmed is where it has every entry whose put has returned. Outside its
	// range it serves none of that, and hands it over.
	confirmed ring.Spans
	founded   bool // it has confirmed everything as the founder, which it does only once

	// gap is always the part of its range that is not confirmed. What of that is
	// not lost is awaited, until awaitHandoverUntil.
	gap                ring.Spans
	gapSince           time.Time // when it was last empty
	awaitHandoverUntil time.Time
	position           string // at the last update of gap, to notice a move
	// lost is where no handover has come, and the ring has been told so. It never
	// overlaps confirmed. It is handed to the next owner, who then neither waits
	// nor tells again.
	lost ring.Spans
	// claims are the spans that it had confirmed or backed before a restart. It has
	// all their entries up to some time, and keeps them until their owners have
	// confirmed them again.
	claims ring.Spans

	// Until servePausedUntil the peer serves nothing, since another may have served
	// its range too and be about to hand that over.
	servePausedUntil time.Time
	lastTick         time.Time
	reunions         int // the last count of [ring.Ring.Reunions]

	lossSpread  bool // it has passed on a flood of Lost within lossSteps
	lossPending bool // it has found another loss since

	savedState
}

// updateGap follows every change of the range, or of what is confirmed.
func (c *Catalog) updateGap() {
	if c.ring.Founded() && !c.founded {
		c.founded, c.confirmed = true, ring.Everything()
	}
	gap := c.ring.Owned().Without(c.confirmed...)
	self, _ := c.ring.Self()
	if len(gap.Without(c.gap...)) > 0 {
		if len(c.gap) == 0 {
			c.gapSince = c.now()
		}
		c.callRollAfter(settleSteps * c.step)
		c.awaitHandover(handoverWaitSteps * c.step)
	}
	// The gap need not grow at the moment of the move: this peer may hear of its
	// successor's new position before it takes its own, or only afterwards.
	moved := self.Position != c.position && len(c.confirmed) > 0
	if moved && c.ring.Config().Balance == ring.Quantiles {
		c.awaitHandover(moveWaitSteps * c.step)
	}
	c.gap, c.position = gap, self.Position
	if reunions := c.ring.Reunions(); reunions != c.reunions {
		// A peer that was taken for dead has been serving, perhaps these same keys.
		c.reunions = reunions
		c.pauseServing(c.step)
	}
}

func (c *Catalog) awaitHandover(d time.Duration) {
	if until := c.now().Add(d); until.After(c.awaitHandoverUntil) {
		c.awaitHandoverUntil = until
	}
}

func (c *Catalog) pauseServing(d time.Duration) {
	if until := c.now().Add(d); until.After(c.servePausedUntil) {
		c.servePausedUntil = until
	}
}

// noticeStall pauses a peer that has stood still, until it has heard whether
// another took its range meanwhile. It looks at the wall clock too, since the
// monotonic one may stand still while a machine sleeps. The pause is monotonic.
func (c *Catalog) noticeStall() {
	now := c.now()
	idle := max(now.Sub(c.lastTick), now.Round(0).Sub(c.lastTick))
	if idle > stallSteps*c.step && len(c.ring.Successors()) > 0 {
		c.lastTick = now
		c.pauseServing(2 * c.step)
	}
}

// confirm makes this peer vouch for spans. Their entries must be durable here.
func (c *Catalog) confirm(spans ...ring.Span) {
	c.confirmed = c.confirmed.With(spans...)
	c.claims = c.claims.Without(spans...)
	c.lost = c.lost.Without(spans...)
	c.updateGap()
	c.reconcileSoon()
}

// servable says whether this peer serves the start of a span: how much of it,
// and whether it vouches for that much.
func (c *Catalog) servable(span ring.Span) (part ring.Span, whole bool, status wire.Status) {
	owned, found := c.ring.Owned().At(span.From)
	if !found {
		return span, false, wire.Status_STATUS_ELSEWHERE
	}
	alike, whole := c.confirmed.At(span.From) // the keys around it that are in one state
	lost := false
	if !whole {
		alike, lost = c.lost.At(span.From)
	}
	if !whole && !lost {
		alike, _ = c.gap.At(span.From)
	}
	part = ring.Span{From: span.From, To: min(span.To, owned.To, alike.To)}
	c.noticeStall()
	awaited := !whole && !lost && c.now().Before(c.awaitHandoverUntil)
	servedElsewhere := c.now().Before(c.servePausedUntil) || overlap(c.offered, part)
	if awaited || servedElsewhere {
		return part, false, wire.Status_STATUS_BUSY
	}
	return part, whole && !c.inMinority(), wire.Status_STATUS_DONE
}

func overlap(set ring.Spans, s ring.Span) bool {
	return slices.ContainsFunc(set, func(other ring.Span) bool { return other.From < s.To && s.From < other.To })
}

// checkOwnership deals with a gap for which no handover has come.
func (c *Catalog) checkOwnership() {
	c.checkRollCall()
	c.releaseClaims()
	if len(c.gap) == 0 || c.now().Before(c.awaitHandoverUntil) {
		return
	}
	if len(c.gap.Without(c.lost...)) > 0 {
		c.lost = c.lost.With(c.gap...)
		c.callRollAfter(0)
		c.cfg.Log.Warn("the peers that kept a part of the records are away; it is reported as incomplete until they return, or their loss is accepted",
			"ring", c.instance, "absent", len(c.absent()))
		c.spreadLoss()
	}
	if c.now().Sub(c.gapSince) > c.cfg.Patience {
		c.confirm(c.gap...)
	}
}

// spreadLoss tells this peer and all that it knows. A loss that it finds soon
// after a flood waits for the next.
func (c *Catalog) spreadLoss() {
	if c.lossSpread {
		c.lossPending = true
		return
	}
	c.lossSpread = true
	m := c.wrap(&wire.Catalog{Body: &wire.Catalog_Lost{Lost: &wire.Lost{}}})
	for _, id := range c.ring.InTouch() { // a publisher that has stepped aside is no member
		c.env.Net.Send(id, m)
	}
	if c.cfg.Lost != nil {
		c.cfg.Lost()
	}
	c.env.Clock.After(lossSteps*c.step, func() {
		again := c.lossPending
		c.lossSpread, c.lossPending = false, false
		if again {
			c.spreadLoss()
		}
	})
}

// handleLost passes the flood on, unless it has just done so.
func (c *Catalog) handleLost() {
	if !c.lossSpread {
		c.spreadLoss()
	}
}

// Load implements [ring.Records].
func (c *Catalog) Load() (live int, settled bool) {
	owned := c.ring.Owned()
	for _, span := range owned {
		live += c.records.summarise(span).live
	}
	awaited, toGive := c.gap.Without(c.lost...), c.confirmed.Without(owned...)
	return live, len(awaited) == 0 && len(toGive) == 0
}

// KeyAt implements [ring.Records].
func (c *Catalog) KeyAt(rank int) (string, bool) {
	// A range that wraps begins with its upper span.
	for _, span := range slices.Backward(c.ring.Owned()) {
		if key := c.records.keyAt(span, rank); key != "" {
			return key, true
		}
		rank -= c.records.summarise(span).live
	}
	return "", false
}

func toWire(s ring.Span) *wire.Span { return &wire.Span{From: []byte(s.From), To: []byte(s.To)} }

func fromWire(s *wire.Span) ring.Span {
	return ring.Span{From: string(s.GetFrom()), To: string(s.GetTo())}
}

func allToWire(set ring.Spans) (list []*wire.Span) {
	for _, s := range set {
		list = append(list, toWire(s))
	}
	return list
}

func allFromWire(list []*wire.Span) (set ring.Spans) {
	for _, s := range list {
		set = append(set, fromWire(s))
	}
	return ring.Spans{}.With(set...)
}
