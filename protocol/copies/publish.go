package copies

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/protocol/ring/call"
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

// Publish asks for n copies of a file that is pinned here, each of them whole, and then
// does as [Machine.Place].
func (m *Machine) Publish(root cid.Cid, n int, done func(Outcome, error)) (cancel func()) {
	op, cancel := m.newOperation()
	h, err := m.declareWhole(root, n)
	m.saveDeclared([]*holding{h}, err, func(err error) {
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
	declared, err := m.declare(root, n)
	m.saveDeclared(declared, err, done)
}

func (m *Machine) saveDeclared(declared []*holding, failure error, done func(error)) {
	if failure != nil {
		m.soon(func() { done(failure) })
		return
	}
	postponeAll := func(wait time.Duration) {
		for _, h := range declared {
			m.postpone(h, m.now().Add(wait))
		}
	}
	postponeAll(jobBackoff.Max) // for as long as a slow disk may take
	m.whenSaved(declared, func(err error) {
		postponeAll(placeWait)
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

func checkCopies(n int) error {
	if n < 0 || n > wire.MaxCopies { // every holder would take the manifest for an offence
		return fmt.Errorf("a file can have up to %d copies, not %d", wire.MaxCopies, n)
	}
	return nil
}

// declare changes every manifest of this peer's own that stands for a file. If none
// does, the file is to be kept whole.
func (m *Machine) declare(root cid.Cid, n int) ([]*holding, error) {
	declared := m.publishedManifests(root)
	if len(declared) == 0 {
		h, err := m.declareWhole(root, n)
		return []*holding{h}, err
	}
	for _, h := range declared {
		var err error
		if h.split != nil {
			err = m.declareSplit(h, n)
		} else {
			_, err = m.declareWhole(root, n)
		}
		if err != nil {
			return nil, err
		}
	}
	return declared, nil
}

func (m *Machine) declareWhole(root cid.Cid, n int) (*holding, error) {
	if err := checkCopies(n); err != nil {
		return nil, err
	}
	h := m.find(root, m.self)
	manifest := &wire.Manifest{Cid: root.Bytes(), Copies: uint32(n)}
	f := m.cfg.Storage.File(root)
	if f.Kind != "" {
		manifest.Size = uint64(f.Size)
	} else if h != nil {
		manifest.Size = h.terms.size
	}
	if err := m.sign(manifest, 0); err != nil {
		return nil, err
	}
	if h == nil && n == 0 { // it is for holders that this peer knows nothing of
		m.cfg.Inventories.Outranked(Subject{Root: root}, 0)
	}
	if h == nil {
		h = m.add(root, manifest)
	}
	m.markSignedInThisRun(h)
	if n > 0 {
		m.doubtHolders(h)
	}
	m.setTerms(h, manifest)
	if n == 0 && h.mine && f.Copy { // a publisher that lost its disk is offered copies of its own files
		h.undeleted = true
	}
	m.setMine(h, n > 0 && (h.mine || f.Pinned))
	return h, nil
}

func (m *Machine) declareSplit(h *holding, n int) error {
	if err := checkCopies(n); err != nil {
		return err
	}
	m.markSignedInThisRun(h)
	return m.signAgain(h, n, 0)
}

func (m *Machine) markSignedInThisRun(h *holding) {
	if m.tentative[h.root] == 0 {
		h.resignsLeft = maxResigns
	}
}

// doubtHolders has the copies of a holding count only once their holders have been asked.
// One may have died since it last spoke, and a put must report only copies that are there.
func (m *Machine) doubtHolders(h *holding) {
	for i := range h.others {
		if h.others[i].state == whole {
			h.others[i].state = unasked
		}
	}
	m.announce(h)
}

// Place waits for those copies of a declared file that can be made now. The others
// are made when peers have room for them.
func (m *Machine) Place(root cid.Cid, done func(Outcome, error)) (cancel func()) {
	op, cancel := m.newOperation()
	m.place(op, root, done)
	return cancel
}

// place reports the best outcome among the manifests that stand for a file.
func (m *Machine) place(op *operation, root cid.Cid, done func(Outcome, error)) {
	if len(m.ownManifests(root)) == 0 {
		m.soon(func() { done(Outcome{}, ErrNotPublished) })
		return
	}
	published := m.publishedManifests(root)
	var best Outcome
	placeOne := func(i int, next func()) {
		m.placeFile(op, published[i], func(o Outcome) {
			if best.Wanted == 0 || o.Copies > best.Copies {
				best = o
			}
			next()
		})
	}
	m.soon(func() {
		call.Each(len(published), 1, placeOne, func() {
			if best.Wanted == 0 && !op.cancelled {
				done(best, errWithdrawn)
				return
			}
			done(best, op.err())
		})
	})
}

// placeFile reports, of a split file, the outcome of the part that has the fewest copies.
func (m *Machine) placeFile(op *operation, h *holding, done func(Outcome)) {
	if h.split == nil {
		m.newPlacement(op, h, true).completeWhenFree(done)
		return
	}
	parts := h.partsInOrder()
	worst := Outcome{Wanted: h.wanted()}
	if len(parts) >= int(h.split.count) { // or a restore has lost track of some
		worst.Copies = h.wanted()
	}
	placePart := func(i int, next func()) {
		m.newPlacement(op, parts[i], true).completeWhenFree(func(o Outcome) {
			if o.Copies < worst.Copies {
				worst = o
			}
			next()
		})
	}
	m.soon(func() {
		call.Each(len(parts), maxUrgentFetches, placePart, func() {
			worst.Wanted = h.wanted()
			done(worst)
		})
	})
}

// Withdraw releases the copies of a file that this peer published. It tells done
// how many holders have not heard yet; they do when they are back. Cancelling it
// ends only its waits for other peers: the file is withdrawn all the same.
func (m *Machine) Withdraw(root cid.Cid, done func(unaware int, err error)) (cancel func()) {
	op, cancel := m.newOperation()
	withdraw := func() {
		published := m.publishedManifests(root)
		if len(published) == 0 {
			done(0, cmp.Or(op.err(), ErrNotPublished))
			return
		}
		m.Declare(root, 0, func(err error) {
			if err != nil {
				done(0, err)
				return
			}
			m.releaseWithdrawn(op, published, done)
		})
	}
	if published := m.publishedManifests(root); len(published) > 0 && !slices.ContainsFunc(published, m.lacksHolders) {
		m.soon(withdraw)
	} else { // the copies may have moved, or been made, without this peer
		m.newLookup(op, root).run(func(Location) { withdraw() })
	}
	return cancel
}

// lacksHolders reports whether this peer knows of fewer copies of a file than it has asked for.
func (m *Machine) lacksHolders(h *holding) bool {
	if h.split == nil {
		return m.tally(h).durable < h.wanted()
	}
	return len(h.split.parts) < int(h.split.count) || slices.ContainsFunc(h.partsInOrder(), m.lacksHolders)
}

// releaseWithdrawn lets go of the publisher's own copy, and waits for the holders
// that answer. Each leaves the list when it has acknowledged the withdrawal.
func (m *Machine) releaseWithdrawn(op *operation, withdrawn []*holding, done func(unaware int, err error)) {
	pending := func(h *holding) bool {
		// Parts are released in the background.
		return h.hasParts() || slices.ContainsFunc(h.others, func(other holder) bool { return !other.away() })
	}
	released := func(err error) {
		if err != nil {
			done(0, err)
			return
		}
		m.await(acknowledgeWait, func() bool { return op.cancelled || !slices.ContainsFunc(withdrawn, pending) }, func() {
			unaware := 0
			for _, h := range withdrawn {
				unaware += len(h.others)
			}
			done(unaware, op.err())
		})
	}
	i := slices.IndexFunc(withdrawn, func(h *holding) bool { return h.split == nil })
	if i < 0 {
		released(nil)
		return
	}
	m.releaseOwnCopy(op, withdrawn[i], released)
}

func (m *Machine) releaseOwnCopy(op *operation, h *holding, done func(error)) {
	m.acquire(op, h, false, func(err error) {
		if err != nil {
			done(err)
			return
		}
		end := func(err error) {
			m.free(h)
			done(err)
		}
		h.due = time.Time{}
		if !h.withdrawn() { // it has been put again meanwhile
			end(nil)
			return
		}
		m.release(h, end)
	})
}
