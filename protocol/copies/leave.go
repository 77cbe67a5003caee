package copies

import (
	"cmp"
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
	// Files were held here as copies, whole or in part. Of those, Short are now on fewer peers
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

// SetDeparting makes the peer refuse copies and offer no room, or ends that.
// [Machine.Leave] does both by itself.
func (m *Machine) SetDeparting(departing bool) { m.departing = departing }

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
	m        *Machine
	op       *operation
	holdings []*holding
	// unsettled counts, for each file, its holdings that have yet to be handed over.
	unsettled                map[cid.Cid]int
	short, stuck, unreadable set[cid.Cid]
	unconfirmed              set[*holding] // those that were offered, and that no other holder confirmed
	unmarks                  []func()
	done                     func(Departure, error)
}

// Leave hands every copy over to other peers, and takes no more. If a file is
// stuck, or it is cancelled, the peer goes on as before with what it still has.
// progress counts the files that have been handed over.
func (m *Machine) Leave(progress func(done, total int), done func(Departure, error)) (cancel func()) {
	op, cancel := m.newOperation()
	m.departing = true
	d := &departure{m: m, op: op, done: done, unsettled: map[cid.Cid]int{}}
	d.holdings = slices.DeleteFunc(m.all.list(), func(h *holding) bool { return !h.mine || h.split != nil })
	for _, h := range d.holdings {
		if h.leased() {
			continue
		}
		d.unsettled[h.owner().root]++
		if m.unreadable(h) {
			d.markStuck(h)
		}
	}
	d.Files = len(d.unsettled)
	if d.stuck.len() > 0 { // the peer has to stay, so nothing need move
		m.soon(func() { d.end(nil) })
		return cancel
	}
	handOver := func(i int, next func()) {
		h := d.holdings[i]
		root, counted := h.owner().root, d.unsettled[h.owner().root] > 0
		d.unmarks = append(d.unmarks, m.markLeaving(h))
		m.handOver(op, h, func(o Outcome) {
			d.record(h, o)
			if counted && !d.stuck.has(root) {
				countDown(d.unsettled, root)
			}
			progress(d.Files-len(d.unsettled), d.Files)
			next()
		})
	}
	m.soon(func() { call.Each(len(d.holdings), maxHandOvers, handOver, d.releaseAll) })
	return cancel
}

// record notes what became of a holding. Too few copies are accepted only if there is
// at least one, and no peer that could have taken another.
func (d *departure) record(h *holding, o Outcome) {
	if o.Copies == 0 {
		d.unconfirmed.add(h)
	}
	short := o.Copies < o.Wanted
	refused := o.Copies == 0 || len(o.Refusals) > 0
	switch {
	case h.leased(): // nobody has been promised it, and its put does not count a copy that is leaving
	case d.op.cancelled, short && refused:
		d.markStuck(h)
	case short:
		d.short.add(h.owner().root)
	}
}

func (d *departure) markStuck(h *holding) {
	d.stuck.add(h.owner().root)
	if d.m.unreadable(h) {
		d.unreadable.add(h.owner().root)
	}
}

// releaseAll lets the copies go, unless a file is stuck, and waits until the partners know.
func (d *departure) releaseAll() {
	if d.op.cancelled || d.stuck.len() > 0 {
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
	d.Short, d.Stuck, d.Unreadable = d.short.len(), d.stuck.list(), d.unreadable.len()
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
		root := h.owner().root
		needed := h.mine && !h.withdrawn() && !h.leased()
		if needed && !listed[root] && !slices.ContainsFunc(d.m.holdings[h.root], d.lastsElsewhere) {
			listed[root] = true
			roots = append(roots, root)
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
