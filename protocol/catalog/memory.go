package catalog

import (
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// memoryKey is where the table keeps a [wire.Memory], beyond all entries.
const memoryKey = ring.End

// wakeSteps is how long a dormant title waits once its witnesses are back: time
// enough for whoever held it meanwhile to hand it over.
const wakeSteps = 2

// memory carries a peer's titles across a restart. They wake only when the
// witnesses are back, the backups of that time: if anything was put meanwhile,
// one of them has it. That matters when all peers restart; otherwise a backup
// has claimed the title, and hands it back first.
type memory struct {
	dormant   ring.Spans
	witnesses []*witness
	started   time.Time
	wakeAt    time.Time // zero until all witnesses have answered

	saved struct {
		position string
		titles   ring.Spans
		backups  []protocol.PeerID
		any      bool
	}
}

type witness struct {
	id             protocol.PeerID
	asking, isBack bool
	next           int // step
}

func (c *Catalog) recall() error {
	raw, err := c.cfg.Table.Get(memoryKey)
	if raw == nil {
		return err
	}
	var m wire.Memory
	if err := proto.Unmarshal(raw[1:], &m); err != nil {
		return err
	}
	c.dormant, c.started = allFromWire(m.GetTitles()), c.now()
	c.ring.Resume(string(m.GetPosition()))
	for _, id := range m.GetBackups() {
		c.witnesses = append(c.witnesses, &witness{id: protocol.PeerID(id)})
		c.ring.Meet(protocol.PeerID(id))
	}
	if len(c.witnesses) == 0 {
		c.hold(c.dormant...)
	}
	return nil
}

// remember saves the peer's place if it has changed. A peer that has left keeps
// its place too, with the titles that nobody took: were it to come back as a
// newcomer, it might found a second ring, and vouch for what it does not have.
func (c *Catalog) remember() {
	self, inside := c.ring.Self()
	if !inside && !c.saved.any {
		return
	}
	titles := c.held
	var backups []protocol.PeerID
	for _, b := range c.backups {
		if b.heard {
			backups = append(backups, b.id)
		}
	}
	if !inside || len(backups) == 0 && len(c.backups) > 0 {
		backups = slices.Clone(c.saved.backups)
	}
	if len(c.dormant) > 0 {
		titles = titles.With(c.dormant...)
		for _, w := range c.witnesses {
			if !slices.Contains(backups, w.id) && len(backups) < 2*wire.MaxSide {
				backups = append(backups, w.id)
			}
		}
	}
	if s := &c.saved; s.any && s.position == self.Position && slices.Equal(s.titles, titles) && slices.Equal(s.backups, backups) {
		return
	}
	m := &wire.Memory{Position: []byte(self.Position), Titles: allToWire(titles)}
	for _, id := range backups {
		m.Backups = append(m.Backups, []byte(id))
	}
	raw, err := proto.MarshalOptions{}.MarshalAppend([]byte{0}, m) // the byte keeps an empty message from reading as none
	if err == nil {
		err = c.cfg.Table.Write([]string{memoryKey}, [][]byte{raw})
	}
	if err != nil {
		c.warn("could not remember this peer's place on the ring", err)
		return
	}
	c.saved.position, c.saved.titles, c.saved.backups, c.saved.any = self.Position, titles, backups, true
}

// Close saves the peer's place. Its owner makes no call afterwards, and runs no timer.
func (c *Catalog) Close() { c.remember() }

func (c *Catalog) tendDormant() {
	switch {
	case len(c.dormant) == 0, c.leaving:
	case c.now().Sub(c.started) > c.cfg.Patience:
		c.dormant = nil
	case c.wakeAt.IsZero():
		c.askWitnesses()
	case !c.now().Before(c.wakeAt) && len(c.ring.Successors()) > 0 && !slices.ContainsFunc(c.backups, func(b *backup) bool { return !b.compared }):
		c.hold(c.dormant...)
	}
}

func (c *Catalog) askWitnesses() {
	for _, w := range c.witnesses {
		if w.isBack || w.asking || c.steps < w.next {
			continue
		}
		w.asking, w.next = true, c.steps+1
		c.call(w.id, c.waits, check(), func(r *wire.Result) {
			if w.asking, w.isBack = false, r != nil; !w.isBack {
				return
			}
			if c.ring.Meet(w.id); !slices.ContainsFunc(c.witnesses, func(w *witness) bool { return !w.isBack }) {
				c.wakeAt = c.now().Add(wakeSteps * c.step)
				c.expect(wakeSteps + 2)
				c.env.Clock.After(wakeSteps*c.step, c.tendSoon)
			}
		})
	}
}
