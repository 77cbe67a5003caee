package names

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/inventory"
	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
)

// This file signs this peer's inventories, and deletes from the ledger what they make void.

const (
	// DefaultInventoryAfter is how many records and manifests a peer replaces before
	// it signs an inventory. Every peer goes through its rings' records for each.
	DefaultInventoryAfter = 128
	// A peer that publishes much waits for one more for every subjectsPerChange that
	// it lists. So a removal costs each peer a few bytes, however large the inventory is.
	subjectsPerChange = 8
	// inventorySteps of the ring let a burst of removals share one inventory.
	inventorySteps = 5
)

// inventoryRetry is slow, since a peer of release 1 may hold an inventory up for months.
var inventoryRetry = protocol.Backoff{First: 2 * time.Second, Max: 10 * time.Minute}

var errBehind = errors.New("the network has just shown something that this peer had forgotten")

// inventories is how far a peer has got with its own.
type inventories struct {
	due task.Flag
	// swept is the latest that the ledger has been cleared by, in this run.
	swept *inventory.Inventory
	// caughtUp is set once the ledger has been compared with the whole ring, in this run.
	caughtUp bool
	// corrections counts the times that the network has known more than the ledger.
	corrections int
	// New manifests are numbered above manifestFloor, which the next inventory may cover.
	// leapt is set once this run has made its leap; see [maxManifestLeap].
	manifestFloor uint64
	leapt         bool
}

func (s *Service) ownInventory() *inventory.Inventory { return s.cfg.Inventories.Of(s.self) }

// InventorySaved is told when this peer's own latest inventory is on disk.
func (s *Service) InventorySaved() { s.inventories.due.Set() }

// inventoryAfter is the changes that it takes for the next inventory.
func (s *Service) inventoryAfter() uint64 {
	return uint64(max(s.cfg.InventoryAfter, len(s.ownInventory().Subjects())/subjectsPerChange))
}

func (s *Service) inventoryDue() bool { return s.ledger.superseded >= s.inventoryAfter() }

func (s *Service) ledgerChanged() {
	if s.inventoryDue() {
		s.inventories.due.Set()
	}
}

func (s *Service) runInventories(t *task.Task) {
	due := &s.inventories.due
	due.Set() // the last run may have left work
	var pause time.Duration
	for due.Wait(t) == nil && t.Sleep(pause) == nil {
		due.Clear()
		err := s.keepInventory(t)
		if err == nil || t.Err() != nil {
			pause = 0
			continue
		}
		pause = inventoryRetry.Next(pause)
		due.Set()
		log := s.cfg.Log.Debug
		if pause == inventoryRetry.Max {
			log = s.cfg.Log.Info
		}
		log("the records of removals stay for now; will try again", "in", pause, "error", err)
	}
}

// keepInventory acts on this peer's latest inventory, and signs the next if that is due.
func (s *Service) keepInventory(t *task.Task) error {
	latest := s.ownInventory()
	if !s.cfg.Inventories.IsSaved(s.self) {
		return nil // InventorySaved follows
	}
	if latest != s.inventories.swept {
		if err := s.sweep(t, latest); err != nil {
			return err
		}
		s.inventories.swept = latest
	}
	if !s.ledger.hasSettled(latest) {
		if err := s.settle(t, latest); err != nil {
			return err
		}
	}
	if !s.inventoryDue() {
		return nil
	}
	if err := t.Sleep(inventorySteps * s.cfg.Ordered.Ring.Config().Step); err != nil {
		return err
	}
	return s.issue(t, latest)
}

// catchUpForInventory fails unless the ledger has all of this peer's names that the ring has.
func (s *Service) catchUpForInventory(t *task.Task) error {
	if s.inventories.caughtUp && !s.recall.behind {
		return nil
	}
	if err := s.joined.Wait(t); err != nil {
		return err
	}
	whole, err := s.catchUp(t, everything, allPages)
	if err != nil {
		return err
	}
	if !whole {
		return ErrIncomplete
	}
	s.inventories.caughtUp = true
	return nil
}

// settle takes in an inventory that this peer signed and has forgotten, since it was
// restored. The next one covers the same numbers, so it has to list all that this
// one does and the ledger knows nothing of: that may be a file whose holders are away.
func (s *Service) settle(t *task.Task, forgotten *inventory.Inventory) error {
	s.inventories.caughtUp = false
	if err := s.catchUpForInventory(t); err != nil {
		return err
	}
	s.reviewUndated()
	// A file that only a name's record tells of is not known well enough. The name may
	// move on before any holder has shown the manifest, and then nothing would list it.
	known, _, err := s.subjects(t)
	if err != nil {
		return err
	}
	var rows []Row
	for _, subject := range forgotten.Subjects() {
		if !known[subject] {
			rows = append(rows, keep(subject))
		}
	}
	l := s.ledger
	l.writing.Lock(t)
	defer l.writing.Unlock()
	if err := l.write(t, rows...); err != nil {
		return err
	}
	l.numbers.Include(forgotten)
	// It may have displaced one that was signed since the restore, so the next is due at once.
	l.superseded = max(l.superseded, s.inventoryAfter())
	return l.setSettled(t, forgotten.Hash(), 0)
}

// setSettled needs the lock.
func (l *Ledger) setSettled(t *task.Task, latest, next uint64) error {
	hashes := [2]uint64{latest, next}
	err := l.write(t, settledRowOf(hashes))
	if err == nil {
		l.settled = hashes
	}
	return err
}

// issue signs the inventory that follows latest.
func (s *Service) issue(t *task.Task, latest *inventory.Inventory) error {
	if err := s.catchUpForInventory(t); err != nil {
		return err
	}
	// A member may know of a later one. One of release 1 does not answer, and needs the tombstones.
	for _, member := range s.cfg.Ordered.Ring.Known() {
		if err := s.cfg.Inventories.Pull(t, member.ID); err != nil {
			return fmt.Errorf("peer %s, which may be of release 1: %w", peer.ID(member.ID), err)
		}
	}
	// The numbers come first. Whatever changes while the subjects are collected has a higher one.
	l := s.ledger
	l.writing.Lock(t)
	draft, superseded, corrections := l.numbers.Draft(), l.superseded, s.inventories.corrections
	s.inventories.manifestFloor = max(s.inventories.manifestFloor, l.numbers.Highest(inventory.Manifests))
	l.writing.Unlock()
	subjects, namedFiles, err := s.subjects(t)
	if err != nil {
		return err
	}
	draft.Subjects = append(draft.Subjects, namedFiles...)
	for subject := range subjects { // the signing puts them in order
		draft.Subjects = append(draft.Subjects, subject)
	}
	next, err := s.cfg.Inventories.Sign(t, draft)
	if err != nil {
		return err
	}
	l.writing.Lock(t)
	err = l.setSettled(t, latest.Hash(), next.Hash())
	l.writing.Unlock()
	if err != nil {
		return err
	}
	if s.ownInventory() != latest || s.inventories.corrections != corrections {
		return errBehind
	}
	if err := s.cfg.Inventories.Issue(t, next); err != nil {
		return err
	}
	l.superseded -= superseded
	s.cfg.Log.Debug("signed an inventory", "subjects", len(next.Subjects()))
	return nil
}

// subjects returns all that must not become void. The files that names point at come
// apart, and are among the others too if their manifests are known.
func (s *Service) subjects(t *task.Task) (subjects map[inventory.Subject]bool, namedFiles []inventory.Subject, err error) {
	subjects = map[inventory.Subject]bool{}
	add := func(r *wire.Record) {
		subjects[nameSubject(r)], subjects[keywordSubject(r)] = true, true
	}
	l := s.ledger
	err = l.each(t, "", func(batch []*wire.Publication) error {
		for _, p := range batch {
			r := p.GetRecord()
			if WasPut(r) {
				namedFiles = append(namedFiles, fileSubject(CID(r)))
			}
			// A tombstone that the rings have yet to confirm may still yield to a later record.
			if Live(r) || l.originOf(r.GetName()) != onRing {
				add(r)
			}
			for _, replaced := range p.GetReplaced() {
				add(replaced)
			}
		}
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	for _, published := range s.cfg.Copies.Subjects() {
		subjects[manifestSubject(published)] = true
	}
	// The keeps come last, since any withdrawal so far may have added one.
	if err := l.Save(t); err != nil {
		return nil, nil, err
	}
	err = t.OnDisk(func() error {
		return l.Scan(keepRow, func(rest string, _ []byte) bool {
			if len(rest) == 8 {
				subjects[binary.BigEndian.Uint64([]byte(rest))] = true
			}
			return true
		})
	})
	return subjects, namedFiles, err
}

// sweep deletes from the ledger what an inventory of this peer's own makes void.
func (s *Service) sweep(t *task.Task, inv *inventory.Inventory) error {
	l := s.ledger
	err := l.each(t, "", func(batch []*wire.Publication) error {
		batch = slices.DeleteFunc(batch, func(p *wire.Publication) bool { return !voids(inv, p.GetRecord()) })
		wereLive, err := l.dropVoid(t, inv, batch)
		for _, r := range wereLive {
			s.foundBehind(r)
			s.tellHolders(r)
		}
		return err
	})
	if err != nil {
		return err
	}
	l.writing.Lock(t)
	l.hidden = withoutCovered(l.hidden, inv)
	l.writing.Unlock()
	return l.dropContentRows(t, inv, s.cfg.Copies.Subjects())
}

func withoutCovered(hidden map[string]uint64, inv *inventory.Inventory) map[string]uint64 {
	rest := map[string]uint64{}
	for name, sequence := range hidden {
		if !voids(inv, &wire.Record{Name: name, Sequence: sequence}) {
			rest[name] = sequence
		}
	}
	return rest
}

// dropVoid deletes void publications. Only a ledger that came from a backup has live
// ones among them, which it returns.
func (l *Ledger) dropVoid(t *task.Task, inv *inventory.Inventory, batch []*wire.Publication) (wereLive []*wire.Record, err error) {
	err = l.change(t, len(batch), func(e *edit) error {
		void, err := l.current(batch)
		for _, p := range void {
			r := p.GetRecord()
			if Live(r) {
				wereLive = append(wereLive, r)
			}
			if l.numbers.Overlooked(inv, inventory.Records, r.GetSequence()) {
				err = errors.Join(err, e.supersede(p, again(p)))
				continue
			}
			e.add(publicationRow+r.GetName(), nil)
			if l.originOf(r.GetName()) != onRing {
				e.unmark(r.GetName())
			}
		}
		return err
	})
	return wereLive, err
}

// dropContentRows deletes the rows that tie a name to content, where the name is gone,
// or has other content and the old is no longer published. No holder needs to hear of those.
func (l *Ledger) dropContentRows(t *task.Task, inv *inventory.Inventory, subjects []copies.Subject) error {
	published := map[cid.Cid]bool{}
	for _, subject := range subjects {
		published[subject.Root] = true
	}
	for from := ""; ; {
		var keys []string
		err := t.OnDisk(func() error {
			return l.table.scan(contentRow, from, func(rest string, _ []byte) bool {
				keys = append(keys, rest)
				return len(keys) < batchNames
			})
		})
		if err != nil || len(keys) == 0 {
			return err
		}
		from = keys[len(keys)-1] + "\x00"
		err = l.change(t, len(keys), func(e *edit) error {
			for _, key := range keys {
				needed, err := l.needsContentRow(inv, published, key)
				if err != nil {
					return err
				}
				if !needed {
					e.add(contentRow+key, nil)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
}

func (l *Ledger) needsContentRow(inv *inventory.Inventory, published map[cid.Cid]bool, key string) (bool, error) {
	n, root, _ := cid.CidFromBytes([]byte(key)) // a damaged key has no publication
	p, err := l.get(key[n:])
	if p == nil || err != nil {
		return false, err
	}
	r := p.GetRecord()
	changedSince := r.GetSequence() > inv.Highest(inventory.Records)
	return CID(r) == root || changedSince || published[root] || inv.Lists(fileSubject(root)), nil
}
