package copies

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/protocol/wire"
)

const (
	// acknowledgeWait is how long a withdrawal or a departure waits for the holders
	// that answer to acknowledge it.
	acknowledgeWait = 5 * time.Second
	// placeWait keeps a repair, which is slow on purpose, from starting between
	// [Machine.Declare] and [Machine.Place].
	placeWait = time.Second
	// maxResigns bounds how often one manifest is signed again. Two peers with
	// one identity would otherwise overtake each other for ever.
	maxResigns = 8
)

var errWithdrawn = errors.New("the same content was removed meanwhile; put it again")

// Publish is [Machine.Declare] and then [Machine.Place].
func (m *Machine) Publish(root cid.Cid, n int, done func(Outcome, error)) (cancel func()) {
	op, cancel := m.newOperation()
	m.Declare(root, n, func(err error) {
		if err != nil || n == 0 {
			done(Outcome{}, err)
			return
		}
		m.place(op, root, done)
	})
	return cancel
}

// Declare saves a manifest that asks for n copies of a file that is pinned here,
// or that this peer has published. It waits for no peer: copies are made or
// released in the background, and the file counts as short until it has them.
func (m *Machine) Declare(root cid.Cid, n int, done func(error)) {
	h, err := m.declare(root, n)
	if err != nil {
		m.soon(func() { done(err) })
		return
	}
	m.postpone(h, m.now().Add(jobBackoff.Max)) // for as long as a slow disk may take
	m.whenSaved([]*holding{h}, func(err error) {
		m.postpone(h, m.now().Add(placeWait))
		done(err)
	})
}

// Tentatively makes the manifests that are signed for a file, until end is called,
// yield to any later one in the network. That is for work that an earlier run left
// undone: it may have come with a backup, and have been done and undone since.
func (m *Machine) Tentatively(root cid.Cid) (end func()) {
	m.tentative[root]++
	return func() { countDown(m.tentative, root) }
}

func (m *Machine) declare(root cid.Cid, n int) (*holding, error) {
	if n < 0 || n > wire.MaxCopies { // every holder would take the manifest for an offence
		return nil, fmt.Errorf("a file can have up to %d copies, not %d", wire.MaxCopies, n)
	}
	h := m.find(root, m.self)
	var last terms
	if h != nil {
		last = h.terms
	}
	f := m.cfg.Storage.File(root)
	size := last.size
	if f.Kind != "" {
		size = uint64(f.Size)
	}
	manifest, err := m.sign(root, size, n, last.sequence)
	if err != nil {
		return nil, err
	}
	if h == nil {
		h = m.add(root, manifest)
	}
	if m.tentative[root] == 0 {
		h.resignsLeft = maxResigns
	}
	// A holder may have died since it last spoke, and a put must report only copies that are there.
	for i := range h.others {
		if n > 0 && h.others[i].state == whole {
			h.others[i].state = unasked
		}
	}
	m.setTerms(h, manifest)
	if n == 0 && h.mine && f.Copy { // a publisher that lost its disk is offered copies of its own files
		h.undeleted = true
	}
	m.setMine(h, n > 0 && (h.mine || f.Pinned))
	return h, nil
}

// Place waits for those copies of a declared file that can be made now. The others
// are made when peers have room for them.
func (m *Machine) Place(root cid.Cid, done func(Outcome, error)) (cancel func()) {
	op, cancel := m.newOperation()
	m.place(op, root, done)
	return cancel
}

func (m *Machine) place(op *operation, root cid.Cid, done func(Outcome, error)) {
	h := m.find(root, m.self)
	if h == nil {
		m.soon(func() { done(Outcome{}, ErrNotPublished) })
		return
	}
	m.acquire(op, h, false, func(err error) {
		if err != nil {
			done(Outcome{}, err)
			return
		}
		h.due = time.Time{}
		m.newPlacement(op, h, true).complete(func(o Outcome) {
			m.free(h)
			if o.Wanted == 0 && !op.cancelled {
				done(o, errWithdrawn)
				return
			}
			done(o, op.err())
		})
	})
}

// Withdraw releases the copies of a file that this peer published. It tells done
// how many holders have not heard yet; they do when they are back. Cancelling it
// ends only its waits for other peers: the file is withdrawn all the same.
func (m *Machine) Withdraw(root cid.Cid, done func(unaware int, err error)) (cancel func()) {
	op, cancel := m.newOperation()
	withdraw := func() {
		if !m.Published(root) {
			done(0, cmp.Or(op.err(), ErrNotPublished))
			return
		}
		m.Declare(root, 0, func(err error) {
			if err != nil {
				done(0, err)
				return
			}
			m.releaseWithdrawn(op, m.find(root, m.self), done)
		})
	}
	if m.knowsAllHolders(root) {
		m.soon(withdraw)
	} else { // the copies may have moved, or been made, without this peer
		m.locate(op, root, everyHolder, func([]Holder) { withdraw() })
	}
	return cancel
}

func (m *Machine) knowsAllHolders(root cid.Cid) bool {
	if !m.Published(root) {
		return false
	}
	h := m.find(root, m.self)
	return m.tally(h).durable >= h.wanted()
}

// releaseWithdrawn lets go of the publisher's own copy, and waits for the holders
// that answer. Each leaves the list when it has acknowledged the withdrawal.
func (m *Machine) releaseWithdrawn(op *operation, h *holding, done func(unaware int, err error)) {
	acknowledged := func() bool {
		return op.cancelled || !slices.ContainsFunc(h.others, func(other holder) bool { return !other.away() })
	}
	released := func(err error) {
		m.free(h)
		if err != nil {
			done(0, err)
			return
		}
		m.await(acknowledgeWait, acknowledged, func() { done(len(h.others), op.err()) })
	}
	m.acquire(op, h, false, func(err error) {
		if err != nil {
			done(0, err)
			return
		}
		h.due = time.Time{}
		if !h.withdrawn() { // it has been put again meanwhile
			released(nil)
			return
		}
		m.release(h, released)
	})
}
