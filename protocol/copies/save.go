package copies

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/wire"
)

// closePoll is how often a machine that is closing looks whether its disk has finished.
const closePoll = time.Millisecond

// saveBackoff paces the saves that nobody waits for, on a disk that refuses them.
var saveBackoff = protocol.Backoff{First: time.Second, Max: 30 * time.Second}

// saves writes one batch at a time, which keeps the rows in order, and lets one
// sync serve all that changed during the last.
type saves struct {
	next    batch
	writing *batch // nil while the disk has none
	backoff time.Duration
	retry   alarm // set after a failure
}

type batch struct {
	holdings set[*holding]
	waiting  []func(error)
	// commits has the split files whose leases it replaces.
	commits []*holding
}

// changes reports whether the batch writes a holding, or the manifest that governs it.
func (b *batch) changes(h *holding) bool {
	return h != nil && (b.holdings.has(h) || b.holdings.has(h.owner()))
}

// markUnsaved notes a change to a holding's row: its manifest, whether it is mine,
// or who the other holders are.
func (m *Machine) markUnsaved(h *holding) {
	m.saves.next.holdings.add(h)
	m.wake()
}

// whenSaved calls done once some holdings are on disk as they are now. It waits for
// no batch that has none of them.
func (m *Machine) whenSaved(holdings []*holding, done func(error)) {
	for _, b := range []*batch{&m.saves.next, m.saves.writing} {
		if b != nil && slices.ContainsFunc(holdings, b.changes) {
			b.waiting = append(b.waiting, done)
			m.wake()
			return
		}
	}
	m.soon(func() { done(nil) })
}

func (m *Machine) startSave() {
	s := &m.saves
	backingOff := !s.retry.at.IsZero() && len(s.next.waiting) == 0
	if s.writing != nil || s.next.holdings.len() == 0 || backingOff {
		return
	}
	b := s.next
	s.next, s.writing = batch{}, &b
	for h := range b.holdings.values() {
		if h.split != nil && h.split.leasedOnDisk {
			b.commits = append(b.commits, h)
		}
	}
	rows := m.rows(b.holdings.list())
	m.onDisk(func() error { return m.cfg.Storage.Save(rows) }, m.endSave)
}

func (m *Machine) endSave(err error) {
	s := &m.saves
	b := s.writing
	s.writing = nil
	if err == nil {
		s.backoff = 0
		for _, h := range b.commits {
			m.commitSaved(h)
		}
	} else {
		m.cfg.Log.Debug("could not save the list of copies", "error", err)
		for h := range b.holdings.values() {
			m.markUnsaved(h)
		}
		s.backoff = saveBackoff.Next(s.backoff)
	}
	if err != nil || !s.retry.at.IsZero() {
		m.setAlarm(&s.retry, m.now().Add(s.backoff))
	}
	for _, done := range b.waiting {
		done(err)
	}
}

// saveLast writes what a closed machine has yet to, after all its other disk work.
func (m *Machine) saveLast(done func(error)) {
	if m.diskWork > 0 {
		m.env.Clock.After(closePoll, func() { m.saveLast(done) })
		return
	}
	unsaved := m.saves.next.holdings.list()
	if b := m.saves.writing; b != nil { // nobody has looked whether it failed
		unsaved = append(unsaved, b.holdings.list()...)
	}
	rows := m.rows(unsaved)
	m.env.OnDisk(func() error {
		if len(rows) == 0 {
			return nil
		}
		return m.cfg.Storage.Save(rows)
	}, done)
}

// rows encodes holdings for the disk. There a holding's state is whole if it is
// mine, and it lists every other holder. The row of one that was forgotten is nil.
//
// A part's row repeats its file's manifest as it was then, so that each row can be
// read without any other. The latest manifest counts.
func (m *Machine) rows(holdings []*holding) map[string][]byte {
	rows := make(map[string][]byte, len(holdings))
	for _, changed := range holdings {
		key, h := changed.rowKey(), changed
		if !m.all.has(h) { // it may have been forgotten, and made anew
			h = m.sameRow(changed)
		}
		if h == nil {
			rows[key] = nil
			continue
		}
		row := &wire.Holding{Manifest: h.manifest(), Part: h.part(), State: none}
		if h.mine {
			row.State = whole
		}
		for _, other := range h.others {
			row.Holders = append(row.Holders, []byte(other.id))
		}
		rows[key], _ = proto.Marshal(row) // numbers and bytes cannot fail
	}
	return rows
}

// splitRows begins the keys of split files and their parts. No CID begins so.
const splitRows = "s"

func (h *holding) rowKey() string {
	s := h.owner().split
	if s == nil {
		return h.root.KeyString() + string(h.publisher)
	}
	key := []byte(splitRows + s.id + string(h.publisher))
	if h.isPart() {
		key = binary.BigEndian.AppendUint32(key, h.index)
	}
	return string(key)
}

// sameRow returns the holding that has the row of one that was forgotten, if any.
func (m *Machine) sameRow(forgotten *holding) *holding {
	h := m.holdingFor(forgotten.manifest())
	if h != nil && forgotten.isPart() {
		return h.split.parts[forgotten.index]
	}
	return h
}

// restore takes in a saved row, about which every partner is then asked. It runs
// before the loop is entered, so it fills the queues and sets no timer.
func (m *Machine) restore(raw []byte) error {
	var row wire.Holding
	if err := proto.Unmarshal(raw, &row); err != nil {
		return fmt.Errorf("read the list of copies: %w", err)
	}
	h, err := m.restoreHolding(&row)
	if err != nil {
		return fmt.Errorf("read the list of copies: %w", err)
	}
	// A crash may have come between hearing of a withdrawal and deleting the copy.
	h.undeleted = h.split == nil && h.withdrawn() && m.cfg.Storage.File(h.root).Copy
	if h.isPart() && !h.mine && !m.follows(h) { // the row is there only for what may be left of it
		h.undeleted = true
	}
	m.work.ready.add(h)
	m.maybeShort.add(h)
	for _, id := range row.GetHolders() {
		p := m.partner(peer.ID(id))
		h.others = append(h.others, holder{p, unasked})
		p.shared.add(h)
		p.untold.add(h)
		m.tells.add(p)
	}
	return nil
}

func (m *Machine) restoreHolding(row *wire.Holding) (*holding, error) {
	manifest, mine := row.GetManifest(), row.GetState() == whole
	root, err := rootOf(manifest.GetCid())
	if err != nil {
		return nil, err
	}
	if manifest.GetSplit() == nil {
		h := m.add(root, manifest)
		h.mine = mine
		return h, nil
	}
	file := m.holdingFor(manifest)
	if file == nil {
		file = m.add(root, manifest)
	} else if file.overtakenBy(manifest) {
		m.replaceSplitTerms(file, manifest)
	}
	if row.GetPart() == nil {
		return file, nil // whether it is mine follows from its parts
	}
	partRoot, err := rootOf(row.GetPart().GetCid())
	if err != nil {
		return nil, err
	}
	h := m.addPart(file, partRoot, row.GetPart())
	if mine {
		h.mine, file.mine = true, true
		file.split.countMine(h)
	}
	return h, nil
}
