package catalog

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// The ways in which a put fails.
var (
	ErrNoAnswer = errors.New("part of the ring does not answer")
	ErrRefused  = errors.New("a record was refused as not genuine")
	ErrFull     = errors.New("a peer has no room for more records")
)

const (
	// putWindow is how many pages of one put are under way at once.
	putWindow = 4
	// A put or a read gives up on silence after silentSteps, which outlasts the
	// repair of the ring, and on an owner that stays busy after busySteps.
	silentSteps = 8
	busySteps   = 24
)

// attempt paces the retries of a put or a read.
type attempt struct {
	c            *Catalog
	start, heard time.Time
	pause        time.Duration // before the latest retry; 0 on the first try
}

// first is true until a try has failed, after which the ring's guess is not trusted.
func (a *attempt) first() bool { return a.pause == 0 }

func (c *Catalog) newAttempt() *attempt { return &attempt{c: c, start: c.now(), heard: c.now()} }

// again calls retry after a pause, or reports that it is time to give up.
func (a *attempt) again(r *wire.Result, retry func()) bool {
	c := a.c
	if r != nil {
		a.heard = c.now()
	}
	if c.now().Sub(a.heard) > silentSteps*c.step || c.now().Sub(a.start) > busySteps*c.step {
		return false
	}
	a.pause = protocol.Backoff{First: c.beat / 32, Max: c.beat / 2}.Next(a.pause)
	c.env.Clock.After(a.pause, retry)
	return true
}

type keyed struct {
	key   string
	entry *wire.Entry
}

// Put stores entries, and calls done once all are on their owners and backups, or
// with the first error. A put that fails may have stored some. done may be called at once.
func (c *Catalog) Put(entries []*wire.Entry, done func(error)) {
	sorted := make([]keyed, len(entries))
	for i, e := range entries {
		sorted[i] = keyed{Key(e), e}
		if !e.Valid() || sorted[i].key >= ring.End {
			done(ErrRefused)
			return
		}
	}
	slices.SortFunc(sorted, func(a, b keyed) int { return strings.Compare(a.key, b.key) })
	var pages [][]keyed
	for len(sorted) > 0 {
		n := 0
		for size := 0; n < min(len(sorted), wire.MaxEntries) && size <= pageBytes; n++ {
			size += proto.Size(sorted[n].entry)
		}
		pages = append(pages, sorted[:n])
		sorted = sorted[n:]
	}
	var failure error
	call.Each(len(pages), putWindow, func(i int, next func()) {
		if failure != nil {
			c.env.Clock.After(0, next)
			return
		}
		c.putPage(pages[i], c.newAttempt(), func(err error) {
			failure = cmp.Or(failure, err)
			next()
		})
	}, func() { done(failure) })
}

// putPage gives a page to its owners, one after the other.
func (c *Catalog) putPage(page []keyed, a *attempt, done func(error)) {
	retry := func(r *wire.Result) {
		if !a.again(r, func() { c.putPage(page, a, done) }) {
			done(ErrNoAnswer)
		}
	}
	c.findOwner(page[0].key, a.first(), func(owner ring.Owner, found bool) {
		if !found {
			retry(nil)
			return
		}
		put := &wire.Put{}
		for _, e := range page {
			if e.key < owner.Until(page[0].key) {
				put.Entries = append(put.Entries, e.entry)
			}
		}
		c.call(owner.ID, c.waits, &wire.Catalog{Body: &wire.Catalog_Put{Put: put}}, func(r *wire.Result) {
			switch rest := page[len(put.GetEntries()):]; {
			case r.GetStatus() == wire.Status_STATUS_REFUSED:
				done(ErrRefused)
			case r.GetStatus() == wire.Status_STATUS_FULL:
				done(ErrFull)
			case !succeeded(r):
				retry(r)
			case len(rest) > 0:
				c.putPage(rest, c.newAttempt(), done)
			default:
				done(nil)
			}
		})
	})
}

func (c *Catalog) servePut(put *wire.Put, done func(*wire.Result)) {
	var served ring.Span
	for _, e := range put.GetEntries() {
		key := Key(e)
		if served.Has(key) {
			continue
		}
		part, _, status := c.servable(ring.Span{From: key, To: ring.End})
		if status != wire.Status_STATUS_DONE {
			done(result(status))
			return
		}
		served = part
	}
	c.replicate(put.GetEntries(), func(status wire.Status) {
		if c.cfg.Settle == nil {
			done(result(status))
			return
		}
		c.cfg.Settle(put.GetEntries(), func() { done(result(status)) })
	})
}

// replicate stores entries here and on the backups. All write at the same time,
// so a put waits for the slowest disk, and not for their sum.
func (c *Catalog) replicate(entries []*wire.Entry, done func(wire.Status)) {
	refused, err := c.store(entries)
	if err != nil {
		done(c.statusOf(err))
		return
	}
	if refused > 0 {
		done(wire.Status_STATUS_REFUSED)
		return
	}
	status, open := wire.Status_STATUS_DONE, 2
	finishOne := func(outcome wire.Status) {
		// No room is the worse news, since trying again will not help.
		if status == wire.Status_STATUS_DONE || outcome == wire.Status_STATUS_FULL {
			status = outcome
		}
		open--
		if open == 0 {
			done(status)
		}
	}
	c.whenDurable(spanOf(entries), func(err error) { finishOne(c.statusOf(err)) })
	c.putOnBackups(entries, finishOne)
}

func (c *Catalog) putOnBackups(entries []*wire.Entry, done func(wire.Status)) {
	failure := wire.Status_STATUS_BUSY
	c.toBackups(func(b *backup, done func(bool)) {
		copied := &wire.Put{Entries: entries, Copy: true}
		c.call(b.id, c.waits, &wire.Catalog{Body: &wire.Catalog_Put{Put: copied}}, func(r *wire.Result) {
			if r.GetStatus() == wire.Status_STATUS_FULL {
				failure = wire.Status_STATUS_FULL
			}
			if !succeeded(r) {
				c.backupFailed(b)
			}
			done(succeeded(r))
		})
	}, func(ok bool) {
		if ok {
			done(wire.Status_STATUS_DONE)
		} else {
			done(failure)
		}
	})
}
