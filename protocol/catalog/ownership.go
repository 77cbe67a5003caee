package catalog

import (
	"slices"
	"time"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// maxFragments bounds the spans of a peer's titles.
	maxFragments = 4096
	// A peer whose range has grown expects the title for handoverWaitSteps, and for
	// moveWaitSteps if the whole ring has moved. Then it serves what it has.
	handoverWaitSteps = 6
	moveWaitSteps     = 15
	// stallSteps without a tick may have had this peer taken for dead.
	stallSteps = 3
	// lossSteps is the least time between two floods of Lost.
	lossSteps = 8
)

// titles is what a peer may vouch for.
type ownership struct {
	// held is where it has every entry whose put has returned. Outside its
	// range it serves none of that, and hands it over.
	confirmed ring.Spans
	founded   bool // it has taken the founder's title to everything

	gap                ring.Spans // owned and not held
	gapSince           time.Time
	position           string
	awaitHandoverUntil time.Time // until then the gap is waited for
	// lost is where no title has come, which the ring has been told. Like a title
	// it is handed to the next owner, who then neither waits nor tells again.
	lost ring.Spans
	// claims are the titles that it held or backed before a restart. It keeps their
	// entries until their owners have titles again.
	claims ring.Spans

	// Until hushed the peer serves nothing, since another may have served its
	// range too and be about to hand that over.
	servePausedUntil time.Time
	lastTick         time.Time
	reunions         int

	lossSpread, lossPending bool

	savedState
}

// updateGap follows every change of the range or the titles.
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
		c.callRollAfter(settleSteps)
		c.awaitHandover(handoverWaitSteps)
	}
	// The gap need not grow at the moment of the move: this peer may hear of its
	// successor's new position before it takes its own, or only afterwards.
	moved := self.Position != c.position && len(c.confirmed) > 0
	if moved && c.ring.Config().Balance == ring.Quantiles {
		c.awaitHandover(moveWaitSteps)
	}
	c.gap, c.position = gap, self.Position
	if reunions := c.ring.Reunions(); reunions != c.reunions {
		c.reunions = reunions
		c.pauseServing(c.step)
	}
}

func (c *Catalog) awaitHandover(steps time.Duration) {
	if until := c.now().Add(steps * c.step); until.After(c.awaitHandoverUntil) {
		c.awaitHandoverUntil = until
	}
}

func (c *Catalog) pauseServing(d time.Duration) {
	if until := c.now().Add(d); until.After(c.servePausedUntil) {
		c.servePausedUntil = until
	}
}

// noticeStall looks at the wall clock too, since the monotonic one may stand still
// while a machine sleeps. The pause that follows is monotonic.
func (c *Catalog) noticeStall() {
	now := c.now()
	idle := max(now.Sub(c.lastTick), now.Round(0).Sub(c.lastTick))
	if idle > stallSteps*c.step && len(c.ring.Successors()) > 0 {
		c.lastTick = now
		c.pauseServing(2 * c.step)
	}
}

func (c *Catalog) confirm(spans ...ring.Span) {
	c.confirmed, c.claims, c.lost = c.confirmed.With(spans...), c.claims.Without(spans...), c.lost.Without(spans...)
	c.updateGap()
	c.reconcileSoon()
}

// standing says whether this peer serves the start of a span: how much of it,
// and whether it vouches for that much.
func (c *Catalog) servable(span ring.Span) (part ring.Span, whole bool, status wire.Status) {
	owned, found := c.ring.Owned().At(span.From)
	if !found {
		return span, false, wire.Status_STATUS_ELSEWHERE
	}
	part = ring.Span{From: span.From, To: min(span.To, owned.To)}
	title, whole := c.confirmed.At(span.From)
	lost := false
	if !whole {
		title, lost = c.lost.At(span.From)
	}
	if !whole && !lost {
		title, _ = c.gap.At(span.From)
	}
	part.To = min(part.To, title.To)
	c.noticeStall()
	awaited := !whole && !lost && c.now().Before(c.awaitHandoverUntil)
	if awaited || c.now().Before(c.servePausedUntil) || overlap(c.offered, part) {
		return part, false, wire.Status_STATUS_BUSY
	}
	return part, whole && !c.inMinority(), wire.Status_STATUS_DONE
}

func overlap(set ring.Spans, s ring.Span) bool {
	return slices.ContainsFunc(set, func(other ring.Span) bool { return other.From < s.To && s.From < other.To })
}

// checkOwnership deals with a gap for which no title has come.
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
		if c.lossSpread, c.lossPending = false, false; again {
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
	return live, len(c.gap.Without(c.lost...)) == 0 && len(c.confirmed.Without(owned...)) == 0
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
