package copies

import (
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
		if b != nil && slices.ContainsFunc(holdings, b.holdings.has) {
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
	rows := m.rows(b.holdings.list())
	m.onDisk(func() error { return m.cfg.Storage.Save(rows) }, m.endSave)
}

func (m *Machine) endSave(err error) {
	s := &m.saves
	b := s.writing
	s.writing = nil
	if err == nil {
		s.backoff = 0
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
func (m *Machine) rows(holdings []*holding) map[string][]byte {
	rows := make(map[string][]byte, len(holdings))
	for _, changed := range holdings {
		key := changed.root.KeyString() + string(changed.publisher)
		h := m.find(changed.root, changed.publisher) // it may have been forgotten, and made anew
		if h == nil {
			rows[key] = nil
			continue
		}
		row := &wire.Holding{Manifest: h.manifest(), State: none}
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

// restore takes in a saved row, about which every partner is then asked. It runs
// before the loop is entered, so it fills the queues and sets no timer.
func (m *Machine) restore(raw []byte) error {
	var row wire.Holding
	if err := proto.Unmarshal(raw, &row); err != nil {
		return fmt.Errorf("read the list of copies: %w", err)
	}
	root, err := rootOf(row.GetManifest().GetCid())
	if err != nil {
		return fmt.Errorf("read the list of copies: %w", err)
	}
	h := m.add(root, row.GetManifest())
	h.mine = row.GetState() == whole
	// A crash may have come between hearing of a withdrawal and deleting the copy.
	h.undeleted = h.withdrawn() && m.cfg.Storage.File(root).Copy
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
