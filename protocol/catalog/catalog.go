package catalog

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// Defaults of a [Config].
const (
	DefaultHolders  = 3
	DefaultLimit    = 4 << 20
	DefaultPatience = 10 * time.Minute
)

// Forever is the [Config.Patience] of a catalog that never gives a span up by itself.
const Forever time.Duration = math.MaxInt64

// Config sets up one peer's catalog on one ring. Ring, Table and Admit are required.
type Config struct {
	Ring  *ring.Ring
	Table Table
	// Admit is asked about each entry that is new to this peer. It should
	// [Verify] the record, and check that the prefix belongs to it.
	Admit func(*wire.Entry) bool
	// Holders is how many peers keep each entry, from 1 to 7.
	Holders int
	// Limit bounds the entries on this peer.
	Limit int
	// Patience is how long a span whose holders have all gone is reported as
	// incomplete, before what has been published again counts as all there is.
	Patience time.Duration
	// Returning says that this peer has been in a network before. If its table
	// knows of none, then the table is empty or old, and vouches for nothing.
	Returning bool
	// Fault, if set, returns why the table should take no more entries now, or
	// nil. A write that fails counts as a fault too.
	Fault func() error
	// Stored is told of the entries that this peer has just made durable, as owner or
	// backup. Lost is called when the ring has lost entries, so that publishers
	// put theirs again. Neither may call the catalog.
	Stored func([]*wire.Entry)
	Lost   func()
	// Settle, if set, holds back an owner's answer to a put until it calls done,
	// which must be within five steps.
	Settle func(entries []*wire.Entry, done func())
	// Inventories, if set, lets tombstones go. Without it they are kept for good.
	Inventories Inventories
	Log         *slog.Logger
}

// Stats is a peer's part of the catalog.
type Stats struct {
	// Owned counts the live entries in its range, and Kept all that it stores.
	Owned, Kept int
	// Whole is true if it is sure to have every entry of its range.
	Whole bool
	// Received counts the entries whose ownership it has been handed, and Refused
	// those that it turned away as forged or misplaced.
	Received, Refused int
}

// Catalog is one peer's side of the protocol.
type Catalog struct {
	cfg     Config
	ring    *ring.Ring
	env     protocol.Env
	queue   *writeQueue // all writes go through it
	records *recordStore
	calls   *call.Table[wire.Result]

	instance uint32
	// A step is the time between two ticks. A beat is a quarter of that: the time
	// that one answer may take.
	step, beat time.Duration
	// waits lie between the repeats of a call. They grow, since a page may be
	// large. shortWaits are for a question that needs no disk.
	waits, shortWaits []time.Duration
	steps             int
	nextWarning       int  // step
	reconcileDue      bool // a timer will call reconcile

	ownership
	roster
	rollCalls
	health
	sweep
	backings []*backing // what this peer keeps for other owners
	backups  []*backup  // the peers that keep this one's range
	handover
	// answers holds the results of calls that must not be served twice, for two
	// periods; nil while a call is being served.
	answers [2]map[request]*wire.Result
	hint    ring.Owner // the last that answered a read

	received, refused int
}

type request struct {
	from protocol.PeerID
	call uint64
}

// A period of [Catalog.answers] has up to maxAnswers and lasts answerSteps, which
// is longer than a caller repeats a call.
const (
	maxAnswers  = 4096
	answerSteps = 4
)

// New opens a catalog. If its table remembers a place on the ring, it resumes
// that place, so call it before anything else puts the peer on the ring.
func New(cfg Config) (*Catalog, error) {
	cfg.Holders = cmp.Or(cfg.Holders, DefaultHolders)
	cfg.Limit = cmp.Or(cfg.Limit, DefaultLimit)
	cfg.Patience = cmp.Or(cfg.Patience, DefaultPatience)
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	if cfg.Inventories == nil {
		cfg.Inventories = noInventories{}
	}
	settings := cfg.Ring.Config()
	c := &Catalog{
		cfg: cfg, ring: cfg.Ring, env: settings.Env, calls: call.NewTable[wire.Result](settings.Env),
		instance: settings.Instance, step: settings.Step, beat: settings.Step / 4,
	}
	c.waits = []time.Duration{c.beat, c.beat, 2 * c.beat, 4 * c.beat, 4 * c.beat}
	c.shortWaits = c.waits[:3]
	c.queue = &writeQueue{env: c.env, table: cfg.Table, written: c.batchWritten, failed: c.batchFailed}
	var err error
	c.records, err = openRecordStore(c.queue, cfg.Limit)
	if err != nil {
		return nil, fmt.Errorf("read the catalog: %w", err)
	}
	c.records.void = cfg.Inventories.Void
	c.lastTick = c.now()
	c.ring.Divide(c)
	c.ring.Watch(c.ringChanged)
	if err := c.restoreState(); err != nil {
		return nil, fmt.Errorf("read the catalog: %w", err)
	}
	c.ringChanged()
	c.env.Clock.After(c.step, c.tick)
	return c, nil
}

func (c *Catalog) now() time.Time { return c.env.Clock.Now() }

// born tells this process from the peer's others, and a rejoin counts as a new one.
func (c *Catalog) born() uint64 {
	self, _ := c.ring.Self()
	return self.Born()
}

func (c *Catalog) tick() {
	c.env.Clock.After(c.step, c.tick)
	c.noticeStall()
	c.lastTick = c.now()
	c.steps++
	if c.steps%answerSteps == 0 {
		c.answers = [2]map[request]*wire.Result{nil, c.answers[0]}
	}
	if c.queue.busy() {
		c.writingSteps++
	}
	c.repairRecords()
	c.forgetAbsent()
	c.reconcile()
}

func (c *Catalog) ringChanged() {
	c.updateRoster()
	c.updateGap()
	c.reconcileSoon()
}

// reconcileSoon lets the changes of one moment share a reconcile, and keeps it
// out of callbacks that must not call the ring.
func (c *Catalog) reconcileSoon() {
	if !c.reconcileDue {
		c.reconcileDue = true
		c.env.Clock.After(c.beat/32, func() {
			c.reconcileDue = false
			c.reconcile()
		})
	}
}

// reconcile does whatever the present state calls for. It is harmless at any time.
func (c *Catalog) reconcile() {
	c.checkHealth()
	c.checkBackings()
	c.checkOwnership()
	c.syncBackups()
	c.handOver()
	c.saveState()
}

// Stats returns this peer's part of the catalog.
func (c *Catalog) Stats() Stats {
	owned, _ := c.Load()
	_, inside := c.ring.Self()
	whole := inside && len(c.gap) == 0 && !c.inMinority()
	return Stats{Owned: owned, Kept: c.records.rows, Whole: whole, Received: c.received, Refused: c.refused}
}

// Unreachable tells the catalog and its ring that the transport cannot reach a peer.
func (c *Catalog) Unreachable(id protocol.PeerID) {
	c.ring.Unreachable(id)
	c.calls.Fail(id)
}

// Handle takes in a message, and passes those of the ring on to it. Those of
// other protocols and rings are ignored.
func (c *Catalog) Handle(from protocol.PeerID, envelope *wire.Envelope) {
	m := envelope.GetCatalog()
	if m == nil || m.GetInstance() != c.instance {
		if r := envelope.GetRing(); r.GetBye() != nil && r.GetInstance() == c.instance {
			c.Stopped(from)
		}
		c.ring.Handle(from, envelope)
		return
	}
	if c.behind(from, m) {
		return
	}
	asked := request{from, m.GetCall()}
	switch b := m.GetBody().(type) {
	case *wire.Catalog_Result:
		c.calls.Answer(from, m.GetCall(), b.Result)
	case *wire.Catalog_List:
		c.answer(asked, c.serveList(b.List))
	case *wire.Catalog_Check:
		switch {
		case m.GetCall() == 0:
			c.handleShrunk(from)
		case b.Check.GetRollCall():
			c.answer(asked, c.serveRollCall())
		default:
			c.answer(asked, c.serveCheck(from))
		}
	case *wire.Catalog_Retire:
		c.handleRetire(from)
	case *wire.Catalog_Lost:
		c.handleLost()
	case *wire.Catalog_Put:
		if b.Put.GetCopy() {
			c.storeDurably(b.Put.GetEntries(), func(status wire.Status) { c.answer(asked, result(status)) })
		} else {
			c.serveOnce(asked, func(done func(*wire.Result)) { c.servePut(b.Put, done) })
		}
	case *wire.Catalog_Sync:
		if b.Sync.GetCopy() {
			c.serveCopy(from, b.Sync, func(r *wire.Result) { c.answerSync(asked, r) })
		} else {
			c.serveOnce(asked, func(done func(*wire.Result)) { c.serveHandover(from, b.Sync, done) })
		}
	}
}

// serveOnce gives a call that is repeated the answer that it got the first time.
func (c *Catalog) serveOnce(asked request, serve func(done func(*wire.Result))) {
	for _, answers := range c.answers {
		if r, known := answers[asked]; known {
			if r != nil {
				c.answer(asked, r)
			}
			return
		}
	}
	if c.answers[0] == nil {
		c.answers[0] = map[request]*wire.Result{}
	}
	answers := c.answers[0]
	if len(answers) == maxAnswers {
		c.answer(asked, result(wire.Status_STATUS_BUSY))
		return
	}
	answers[asked] = nil
	serve(func(r *wire.Result) {
		answers[asked] = r
		c.answer(asked, r)
	})
}

func result(status wire.Status) *wire.Result { return &wire.Result{Status: status} }

func succeeded(r *wire.Result) bool { return r.GetStatus() == wire.Status_STATUS_DONE }

func (c *Catalog) wrap(m *wire.Catalog) *wire.Envelope {
	m.Instance = c.instance
	return &wire.Envelope{Body: &wire.Envelope_Catalog{Catalog: m}}
}

func (c *Catalog) answer(asked request, r *wire.Result) {
	c.env.Net.Send(asked.from, c.wrap(&wire.Catalog{Call: asked.call, Body: &wire.Catalog_Result{Result: r}}))
}

// call gives done the result, or nil if there was none. Silence only has the ring
// ping the peer, which answers that whatever its disk does.
func (c *Catalog) call(to protocol.PeerID, waits []time.Duration, m *wire.Catalog, done func(*wire.Result)) {
	c.calls.Go(to, waits, func(number uint64) *wire.Envelope {
		m.Call = number
		if m.GetSync() != nil {
			m.Inventories = c.cfg.Inventories.Digest()
		}
		return c.wrap(m)
	}, func(r *wire.Result) {
		if r == nil && c.ring.Knows(to) {
			c.ring.Suspect(to)
		}
		done(r)
	})
}

// warnSteps paces warnings, since a full disk fails every write.
const warnSteps = 30

func (c *Catalog) warn(what string, err error) {
	if c.steps >= c.nextWarning {
		c.nextWarning = c.steps + warnSteps
		c.cfg.Log.Warn(what, "error", err)
	}
}

// findOwner first tries the ring's guess, if guess is set. done may be called at once.
func (c *Catalog) findOwner(key string, guess bool, done func(ring.Owner, bool)) {
	if guess {
		if owner, found := c.ring.Nearby(key); found {
			done(owner, true)
			return
		}
	}
	c.ring.Locate(key, done)
}
