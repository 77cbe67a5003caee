package gossip

import (
	"maps"
	"math"
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// settle gathers a burst of changes into one message.
	settle = 100 * time.Millisecond
	// A count or a degree is news once it has moved by this share. Otherwise a
	// hub would tell all its neighbours of every path that crosses it.
	countSlack  = 1.0 / 4
	degreeSlack = 1.0 / 64
)

// WantFilters asks every neighbour, now and in future, for its filter.
func (g *Gossip) WantFilters() {
	if g.wantsFilters {
		return
	}
	g.wantsFilters = true
	m := g.message(g.Self(), nil)
	for _, id := range g.ids {
		g.env.Net.Send(id, m)
	}
}

// Added notes that the store now holds a file whole.
func (g *Gossip) Added(key protocol.Key) { g.note(key, true) }

// Removed notes that the store no longer holds a file.
func (g *Gossip) Removed(key protocol.Key) { g.note(key, false) }

func (g *Gossip) note(key protocol.Key, held bool) {
	// An untold change may outlast its subscribers, and must not reach a new one outdated.
	if g.changes != nil || slices.Contains(g.subscribed, true) {
		if g.changes == nil {
			g.changes = map[uint32]bool{}
		}
		g.changes[fingerprint(key)] = held
	}
	g.Changed()
}

// Changed notes that the peer's load may have changed.
func (g *Gossip) Changed() {
	if !g.due {
		g.due = true
		g.env.Clock.After(settle, func() {
			g.due = false
			g.tell()
		})
	}
}

// Hurry tells what is news without waiting, unless it has just done so. It is
// for a file that somebody may search for at once.
func (g *Gossip) Hurry() {
	if now := g.env.Clock.Now(); now.Sub(g.hurried) >= settle {
		g.hurried = now
		g.tell()
	}
}

// tell sends each neighbour what is news to it.
func (g *Gossip) tell() {
	self := g.Self()
	var plain, detailed []*wire.Envelope
	if g.uneven || isNews(g.told, self) {
		g.told, g.uneven = self, false
		plain = append(plain, g.message(self, nil))
	}
	for _, change := range g.takeChanges() {
		detailed = append(detailed, g.message(self, change))
	}
	if plain == nil && detailed == nil {
		return
	}
	for i, id := range g.ids {
		messages := plain
		if g.subscribed[i] && detailed != nil {
			messages = detailed
		}
		for _, m := range messages {
			g.env.Net.Send(id, m)
		}
	}
}

func isNews(told, now policy.Peer) bool {
	return float32(told.Storage) != float32(now.Storage) ||
		moved(float64(told.Degree), float64(now.Degree), degreeSlack) ||
		moved(told.Access, now.Access, countSlack) || moved(told.Paths, now.Paths, countSlack)
}

func moved(from, to, slack float64) bool { return math.Abs(to-from) > max(0.5, slack*from) }

// takeChanges packs the untold fingerprints into as few Filters as hold them.
func (g *Gossip) takeChanges() (packed []*wire.Filter) {
	if len(g.changes) == 0 {
		return nil
	}
	for part := range slices.Chunk(slices.Sorted(maps.Keys(g.changes)), wire.MaxFilterChanges) {
		change := new(wire.Filter)
		for _, mark := range part {
			if g.changes[mark] {
				change.Added = append(change.Added, mark)
			} else {
				change.Removed = append(change.Removed, mark)
			}
		}
		packed = append(packed, change)
	}
	g.changes = nil
	return packed
}

// sendFilter sends the whole filter. That happens once in the life of a link,
// so a neighbour cannot make this peer list its store again and again.
func (g *Gossip) sendFilter(to protocol.PeerID) {
	keys := g.store.Keys()
	marks := make([]uint32, len(keys))
	for i, key := range keys {
		marks[i] = fingerprint(key)
	}
	slices.Sort(marks)
	marks = slices.Compact(marks)
	fresh := true
	for part := range slices.Chunk(marks[:min(len(marks), wire.MaxFilterSize)], wire.MaxFilterChanges) {
		g.env.Net.Send(to, g.message(g.Self(), &wire.Filter{Fresh: fresh, Added: part}))
		fresh = false
	}
}

func (g *Gossip) message(self policy.Peer, change *wire.Filter) *wire.Envelope {
	g.uneven = g.uneven || isNews(g.told, self)
	return &wire.Envelope{Body: &wire.Envelope_Gossip{Gossip: &wire.Gossip{
		Storage:     float32(self.Storage),
		Access:      float32(self.Access),
		Paths:       float32(self.Paths),
		Degree:      uint32(self.Degree),
		WantsFilter: g.wantsFilters,
		Filter:      change,
	}}}
}
