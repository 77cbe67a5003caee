package copies

import (
	"cmp"
	"errors"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/policy"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

const (
	// maxHandOvers bounds the files that a departing peer hands over at once.
	maxHandOvers = 8
	// maxHandOverRounds bounds how often a file is placed again because its holders
	// did not confirm it, as one that can speak but not hear never does.
	maxHandOverRounds = 4
)

// Departure says what became of a peer's copies.
type Departure struct {
	// Files were held here as copies. Of those, Short are now on fewer peers
	// than was asked for, because there are no more.
	Files, Short int
	// Stuck files could not be handed over, so the peer has to stay.
	Stuck []cid.Cid
	// Unreadable counts those of them that are damaged or out of reach here, and
	// whole on no peer that answers.
	Unreadable int
	// OnlyHere is set if the peer has to stay. It lists the files, stuck or not, of
	// which no other peer is known to keep a copy for good.
	OnlyHere []cid.Cid
}

var errUnreadable = errors.New("this is the last copy, and it cannot be read to be handed over; " +
	"mount its disk or bring a holder back, and unpin it then, or delete it with rm")

// SetDeparting makes the peer refuse copies and offer no room, or ends that.
// [Machine.Leave] does both by itself.
func (m *Machine) SetDeparting(departing bool) { m.departing = departing }

// Unpin runs unpin as disk work, which turns a file that is pinned here into cache. If
// that is the last copy of a file that this peer published, and the file is named or
// is to have more copies, it is first offered to others. last reports that none has it.
// If it cannot be offered because it cannot be read, it stays pinned.
func (m *Machine) Unpin(root cid.Cid, named bool, unpin func() error, done func(last bool, err error)) (cancel func()) {
	op, cancel := m.newOperation()
	h := m.find(root, m.self)
	f := m.cfg.Storage.File(root)
	onlyPinned := f.Pinned && !f.Copy
	if h == nil || !h.mine || !onlyPinned {
		m.onDisk(unpin, func(err error) {
			m.Changed(root)
			done(false, err)
		})
		return cancel
	}
	unmark := m.markLeaving(h)
	worthKeeping := named || h.wanted() > 1
	finish := func(others int) {
		err := op.err()
		lastWorthKeeping := others == 0 && worthKeeping
		if lastWorthKeeping && m.state(h) == damaged {
			err = cmp.Or(err, errUnreadable)
		}
		if err != nil {
			unmark()
			done(false, err)
			return
		}
		m.onDisk(unpin, func(err error) {
			unmark()
			m.Changed(root)
			done(others == 0, err)
		})
	}
	m.confirm(op, h, func(answers []policy.Confirmation) {
		others := countStaying(answers)
		if others > 0 || !worthKeeping {
			finish(others)
			return
		}
		m.handOver(op, h, func(o Outcome) { finish(o.Copies) })
	})
	return cancel
}

// handOver has the copies of a holding that is marked as leaving made elsewhere.
// The outcome counts those that their holders have confirmed.
func (m *Machine) handOver(op *operation, h *holding, done func(Outcome)) {
	m.acquire(op, h, true, func(err error) {
		if err != nil {
			done(Outcome{})
			return
		}
		end := func(o Outcome) {
			m.free(h)
			done(o)
		}
		if !h.mine {
			end(Outcome{})
			return
		}
		m.newPlacement(op, h, true).completeAndConfirm(maxHandOverRounds, end)
	})
}

func (p *placement) completeAndConfirm(rounds int, done func(Outcome)) {
	p.complete(func(o Outcome) {
		p.m.confirm(p.op, p.h, func(answers []policy.Confirmation) {
			unconfirmed := o.Copies - countStaying(answers)
			o.Copies -= unconfirmed
			switch {
			case unconfirmed <= 0 || p.op.cancelled:
				done(o)
			case rounds > 1:
				p.completeAndConfirm(rounds-1, done)
			default:
				o.Refusals[wire.Refusal_REFUSAL_FAILED] += unconfirmed
				done(o)
			}
		})
	})
}

// departure is one attempt to leave.
type departure struct {
	Departure
	m           *Machine
	op          *operation
	holdings    []*holding
	unconfirmed set[*holding] // those that were offered, and that no other holder confirmed
	unmarks     []func()
	done        func(Departure, error)
}

// Leave hands every copy over to other peers, and takes no more. If a file is
// stuck, or it is cancelled, the peer goes on as before with what it still has.
// progress counts the files that have been handed over.
func (m *Machine) Leave(progress func(done, total int), done func(Departure, error)) (cancel func()) {
	op, cancel := m.newOperation()
	m.departing = true
	d := &departure{m: m, op: op, done: done}
	d.holdings = slices.DeleteFunc(m.all.list(), func(h *holding) bool { return !h.mine })
	for _, h := range d.holdings {
		if m.unreadable(h) {
			d.Stuck = append(d.Stuck, h.root)
		}
	}
	if len(d.Stuck) > 0 { // the peer has to stay, so nothing need move
		d.Files, d.Unreadable = len(d.holdings), len(d.Stuck)
		m.soon(func() { d.end(nil) })
		return cancel
	}
	handOver := func(i int, next func()) {
		h := d.holdings[i]
		d.unmarks = append(d.unmarks, m.markLeaving(h))
		m.handOver(op, h, func(o Outcome) {
			d.record(h, o)
			progress(d.Files-len(d.Stuck), len(d.holdings))
			next()
		})
	}
	m.soon(func() { call.Each(len(d.holdings), maxHandOvers, handOver, d.releaseAll) })
	return cancel
}

// record notes what became of a file. Too few copies are accepted only if there is
// at least one, and no peer that could have taken another.
func (d *departure) record(h *holding, o Outcome) {
	d.Files++
	if o.Copies == 0 {
		d.unconfirmed.add(h)
	}
	short := o.Copies < o.Wanted
	refused := o.Copies == 0 || len(o.Refusals) > 0
	switch {
	case d.op.cancelled, short && refused:
		d.Stuck = append(d.Stuck, h.root)
		if d.m.unreadable(h) { // the store has found out only now
			d.Unreadable++
		}
	case short:
		d.Short++
	}
}

// releaseAll lets the copies go, unless a file is stuck, and waits until the partners know.
func (d *departure) releaseAll() {
	if d.op.cancelled || len(d.Stuck) > 0 {
		d.end(d.op.err())
		return
	}
	m := d.m
	var failure error
	release := func(i int, next func()) {
		h := d.holdings[i]
		m.acquire(d.op, h, false, func(err error) {
			if err != nil {
				next()
				return
			}
			m.release(h, func(err error) {
				failure = cmp.Or(failure, err)
				m.free(h)
				next()
			})
		})
	}
	call.Each(len(d.holdings), maxHandOvers, release, func() {
		ended := func() bool { return d.op.cancelled || m.allTold() }
		m.await(acknowledgeWait, ended, func() { d.end(cmp.Or(failure, d.op.err())) })
	})
}

func (d *departure) end(err error) {
	for _, unmark := range d.unmarks {
		unmark()
	}
	if err != nil || len(d.Stuck) > 0 {
		d.m.departing = false
		d.OnlyHere = d.onlyHere()
	}
	d.done(d.Departure, err)
}

// onlyHere lists the files that may be lost if the peer stops although it has to stay.
func (d *departure) onlyHere() (roots []cid.Cid) {
	listed := map[cid.Cid]bool{}
	for _, h := range d.holdings {
		needed := h.mine && !h.withdrawn()
		if needed && !listed[h.root] && !slices.ContainsFunc(d.m.holdings[h.root], d.lastsElsewhere) {
			listed[h.root] = true
			roots = append(roots, h.root)
		}
	}
	return roots
}

// lastsElsewhere reports whether another peer has a copy that it will keep although
// this one stays. If only one copy is wanted, the one that was handed over is surplus.
func (d *departure) lastsElsewhere(h *holding) bool {
	if !h.mine || h.wanted() <= 1 || d.unconfirmed.has(h) {
		return false
	}
	return slices.ContainsFunc(d.m.tally(h).staying, func(id peer.ID) bool { return id != d.m.self })
}

// allTold reports whether every partner that answers knows all that this peer has to tell.
func (m *Machine) allTold() bool {
	for _, p := range m.partners {
		behind := p.telling || p.untold.len() > 0
		if behind && !p.away() {
			return false
		}
	}
	return true
}
