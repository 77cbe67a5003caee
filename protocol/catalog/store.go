package catalog

import (
	"errors"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// An answer waits for the disk for diskWaitBeats, which is a little less than its
// caller waits for it. Then the caller is told to try again, since it would give
// up on silence much sooner than on a peer that is busy. The write goes on.
const diskWaitBeats = 10

var errAside = errors.New("this peer has stepped aside")

// store queues the genuine entries for the disk, even if others are refused. They
// are safe only after [Catalog.whenDurable].
func (c *Catalog) store(entries []*wire.Entry) (refused int, err error) {
	if c.aside && len(entries) > 0 {
		return 0, errAside // the sender has yet to hear that this peer is no member
	}
	c.records.frozen = c.diskFault() != nil
	refused, err = c.records.store(entries, c.cfg.Admit)
	c.refused += refused
	if errors.Is(err, errFrozen) {
		c.reconcileSoon()
	}
	if err != nil && !errors.Is(err, errBacklog) {
		c.warn("could not store records", err)
	}
	return refused, err
}

// storeDurably is [Catalog.store], and then answers for it. done may be called at once.
func (c *Catalog) storeDurably(entries []*wire.Entry, done func(wire.Status)) {
	refused, err := c.store(entries)
	if err != nil {
		done(c.statusOf(err))
		return
	}
	// An entry that was no news may be waiting for the disk too, from an earlier call.
	c.whenDurable(spanOf(entries), func(err error) {
		if err == nil && refused > 0 {
			done(wire.Status_STATUS_REFUSED)
			return
		}
		done(c.statusOf(err))
	})
}

// spanOf returns the least span that has the entries.
func spanOf(entries []*wire.Entry) ring.Span {
	span := ring.Span{From: ring.End}
	for _, e := range entries {
		key := Key(e)
		span = ring.Span{From: min(span.From, key), To: max(span.To, key+"\x00")}
	}
	return span
}

// whenDurable is [writeQueue.whenDurable], but gives up with [errBacklog] after [diskWaitBeats].
func (c *Catalog) whenDurable(span ring.Span, done func(error)) {
	answered := false
	answer := func(err error) {
		if !answered {
			answered = true
			done(err)
		}
	}
	c.queue.whenDurable(span, answer)
	if !answered {
		c.env.Clock.After(diskWaitBeats*c.beat, func() { answer(errBacklog) })
	}
}

// statusOf returns the answer to entries that were stored with this error. It has
// the sender try again wherever the trouble will pass, or another peer is about to
// take this one's place.
func (c *Catalog) statusOf(err error) wire.Status {
	mayBeRepaired := c.records.err != nil && !c.unreadable()
	awaitsNeighbours := c.steps < graceSteps && len(c.absent()) > 0 // it has only just restarted
	switch {
	case err == nil:
		return wire.Status_STATUS_DONE
	case errors.Is(err, errFull):
		return wire.Status_STATUS_FULL
	case errors.Is(err, errBacklog), errors.Is(err, errAside), mayBeRepaired:
		return wire.Status_STATUS_BUSY
	case c.noHealthyPeer, len(c.ring.Successors()) == 0 && !awaitsNeighbours:
		return wire.Status_STATUS_FULL
	}
	return wire.Status_STATUS_BUSY
}

func (c *Catalog) batchWritten(b *batch) {
	c.writeErr, c.writingSteps = nil, 0
	if b.state != nil {
		c.saved = b.state
	}
	if len(b.entries) > 0 && c.cfg.Stored != nil {
		c.cfg.Stored(b.entries)
	}
}

func (c *Catalog) batchFailed(err error, dropped []row) {
	c.warn("could not store records", err)
	c.records.rollBack(dropped)
	c.queued = c.saved
	c.writingSteps = 0
	c.writeFailed(err)
}
